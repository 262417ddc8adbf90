"""What came of one file with a spectrum or a list of dips."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from braggdip._helpers.text import direction_label
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.io.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class IndexedFile:
    path: Path
    summary: dict[str, Any]  # fit for JSON
    spectrum: Spectrum | None = None  # None for a list of dips
    crystals: tuple[IndexedProfile, ...] = ()
    doubtful: tuple[IndexedProfile, ...] = ()

    def in_words(self) -> list[str]:
        """What was found, the verdict last."""
        lines = [f"Warning: {warning}" for warning in self.summary.get("warnings", ())]
        for one in self.summary.get("regions", ()):
            found = direction_label(one["beam_direction"]) if one["beam_direction"] else ""
            lines.append(f"{one['region']}: {one['verdict']} {found}".rstrip())
        if "region" in self.summary:
            lines.append(f"The dips and figures are those of {self.summary['region']}.")
        if direction := self.summary["beam_direction"]:
            along = f"{direction_label(direction)} ± {self.summary['error_deg']:.2g}°"
            lines.append(f"The beam is along {along} in the crystal frame.")
        for crystal in self.crystals[:1]:
            lines += [
                f"The mosaic spread is {crystal.mosaic_deg:.2f}°, and the wavelengths are "
                f"{crystal.scale:.5f} ± {crystal.scale_error:.5f} times those of the cell.",
                f"The fit is {crystal.significance:.0f} standard deviations ahead of chance. "
                f"The next best direction is {direction_label(crystal.rival_direction)}.",
            ]
        return [*lines, self.summary["verdict"]]
