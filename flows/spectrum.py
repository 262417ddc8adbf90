"""The flow that indexes a single spectrum."""

from pathlib import Path
from typing import Annotated, Any

from braggdip._helpers.errors import InputError
from braggdip.flows.definition import our_flow
from braggdip.flows.parameters import (
    RunSettings,
    SettingsFile,
    titled,
)
from braggdip.flows.request import Request
from braggdip.flows.states import failed


@our_flow("index-spectrum")
def index_spectrum(
    file: Annotated[Path, titled("Spectrum")],
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
) -> Any:
    """Find the beam's direction in a crystal.

    Returns what `braggdip spectrum --json` prints.

    Args:
        file: One spectrum or a list of dips, as text or NeXus, such as “dips.txt”.
        settings: Settings that beat those of the file. They name the phase.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.

    Example:

        >>> dips = [3.752, 3.025, 2.703, 2.420, 2.123, 1.906, 1.876, 1.837, 1.815, 1.683, 1.611]
        >>> np.savetxt("dips.txt", dips)
        >>> len(flows.index_spectrum("dips.txt", copper)["beam_direction"])
        3
    """
    from braggdip.pipeline.spectrum_file import index_file
    from braggdip.tasks.announce import announce_spectrum
    from braggdip.tasks.methods import as_task

    try:
        configuration = Request.of(settings, settings_file, None).configuration
        found = as_task(index_file)(file.absolute(), configuration)
    except InputError as error:
        return failed(error)
    announce_spectrum(found)
    return found.summary
