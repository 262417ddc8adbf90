"""A result's identity: its inputs and what was made of them, its settings and the version."""

import hashlib
from collections.abc import Sequence
from importlib import metadata

from braggdip.configuration import effective_settings
from braggdip.io.checksums import digest
from braggdip.io.regions import MaskRegion
from braggdip.io.scan import Scan
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile
from braggdip.version import __version__

_LIBRARIES = "numpy", "scipy", "numba", "h5py", "nexusformat", "gemmi", "spglib", "prefect"
# These count by their content, wherever they are kept.
_FILES = {"phases", "open_beam", "regions", "angles", "wavelength_table", "start_from"}


def identity_of(scan: Scan, inputs: Sequence[InputFile], settings: Settings) -> str:
    values = {
        key: value for key, value in effective_settings(settings).items() if key not in _FILES
    }
    # A phase counts by its structure, so that a run repeated from a result keeps its identity.
    contents = [file.sha256 for file in inputs if str(file.path) not in settings.phases]
    contents += [
        digest(region.name, hashlib.sha256(region.weights.tobytes()).hexdigest())
        for region in scan.regions
        if isinstance(region, MaskRegion)
    ]
    # Names and the order of files can give angles and roles, which no file's bytes show.
    resolved = scan.counts_digest(), scan.geometry_digest()
    return digest(
        __version__, values, contents, resolved, [phase.as_cif() for phase in scan.phases]
    )


def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}
