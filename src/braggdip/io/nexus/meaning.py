"""What the numbers stored in a histogram stand for."""

import functools
import math
import posixpath
from collections.abc import Callable
from dataclasses import dataclass, replace

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.dimensions import Signal
from braggdip.io.nexus.links import checked_holders
from braggdip.io.nexus.stored import TIME, Meaning
from braggdip.io.quantities import ATTENUATION, is_logarithm

_BRIGHTEST_TRANSMISSION = 1.5  # as a median: brighter values are counts
_SAME_ERROR = 2  # a factor, within which stated errors are those of counting


@dataclass(frozen=True)
class Content:
    values: Meaning
    errors_path: str | None  # if they are already normalised
    errors: Meaning
    warnings: list[str]


def content_of(signal: Signal, has_references: bool) -> Content:
    """A file with open beams or darks holds counts, whatever else it says."""
    folder, name = posixpath.split(signal.path)
    # Read at most once, since it may unpack a whole frame.
    spectrum = functools.cache(lambda: _middle(signal, signal.counts))
    meaning, warnings = _stated_meaning(signal, spectrum)
    errors, label = Meaning(factor=abs(meaning.factor)), name.lower()
    if name in ("data", "counts", "signal"):
        label = hdf5.attribute(signal.counts, "long_name").lower().replace(" ", "_")
    if is_attenuation := bool(ATTENUATION.search(label)) and not has_references:
        probe = meaning.of(spectrum())
        if is_logarithm(label, probe):
            meaning = replace(meaning, is_logarithm=True)
            errors = Meaning(factor=errors.factor * math.exp(-np.median(np.nan_to_num(probe))))
        else:
            meaning = replace(
                meaning, offset=meaning.offset - 1 / meaning.factor, factor=-meaning.factor
            )
    field = next((one for one in (f"{name}_errors", "errors") if one in signal.group), None)
    if field is None:
        return Content(meaning, None, errors, warnings)
    stated = hdf5.field(signal.group, field)
    fits = stated is not None and stated.shape == signal.counts.shape and stated.dtype.kind in "iuf"
    is_named = is_attenuation or "transmi" in name.lower()
    if has_references or not (is_named or _are_fractions(meaning.of(spectrum()))):
        total = np.nan_to_num(meaning.of(spectrum())).sum()
        variance = np.nansum(errors.of(_middle(signal, stated)) ** 2) if fits else -1
        if not total / _SAME_ERROR**2 <= variance <= total * _SAME_ERROR**2:
            warnings.append(f"{folder}/{field} was not used: the noise is taken from the counts.")
        return Content(meaning, None, errors, warnings)
    if not fits:
        raise hdf5.fault(
            signal.counts, f"does not match its {field}", "Store one error for each value"
        )
    checked_holders(stated)
    return Content(meaning, posixpath.join(folder, field), errors, warnings)


def _are_fractions(values: Array) -> bool:
    values = np.nan_to_num(values)
    return bool(np.median(values) <= _BRIGHTEST_TRANSMISSION and (values != values.round()).any())


def _stated_meaning(signal: Signal, spectrum: Callable[[], Array]) -> tuple[Meaning, list[str]]:
    """By the scaling, the detector's limits, and a fill value that no count can have."""
    counts, meaning = signal.counts, Meaning(*hdf5.scaling(signal.counts, signal.group))
    if (
        counts.dtype.kind in "iu"
        and not 0 <= (fill := int(counts.fillvalue)) < np.iinfo(counts.dtype).max
    ):
        meaning = replace(meaning, fill=fill)
    warnings = []
    for name, is_upper in (("underload_value", False), ("saturation_value", True)):
        limit = hdf5.field(signal.detector, name)
        if limit is None or limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        value, probe = float(np.ravel(limit)[0]), spectrum()
        limited = replace(meaning, most=value) if is_upper else replace(meaning, least=value)
        # A limit that ordinary counts break is a placeholder, or holds before they were summed.
        if (np.isnan(limited.of(probe)) & ~np.isnan(meaning.of(probe))).mean() < 0.1:
            meaning = limited
        else:
            warnings.append(f"{limit.name} was not used, since ordinary counts lie beyond it.")
    return meaning, warnings


def _middle(signal: Signal, field: h5py.Dataset) -> Array:
    """One spectrum."""
    at = (slice(None) if role == TIME else signal.size(role) // 2 for role in signal.roles)
    return np.asarray(field[tuple(at)], float)
