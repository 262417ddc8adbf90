"""The names and the version of the result file."""

from braggdip.results import model

FORMAT_VERSION = 4
DEFINITION = "NXbraggdip"

# Groups under /entry whose fields are the columns of a type, by the attribute of `Result`.
TABLES: dict[str, type] = {
    "regions": model.Regions,
    "rejected": model.Rejected,
    "candidates": model.Candidates,
    "beam_map": model.BeamMap,
    "spectra": model.Spectra,
    "dips": model.Dips,
    "sinusoids": model.Sinusoids,
    "neighbours": model.Neighbours,
    "lattices": model.Lattices,
    "masked": model.Masked,
    "alignment": model.Alignment,
    "slips": model.Slips,
    "quality": model.Quality,
}
