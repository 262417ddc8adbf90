"""Images of the dip signal's power, which show where the dips are with no model of them."""

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import in_parts
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.reduced import Patches, Reduction

# Dividing by a baseline drawn from the same counts anticorrelates them, by this much per block.
BASELINE_BIAS = 0.85


def dip_power(reduction: Reduction, threads: int | None) -> Patches:
    """Images of the mean square dip signal. Neighbouring bins share dips but not their noise."""
    power = np.empty(reduction.signal.shape[:3], np.float32)
    weight = ratio(reduction.flux, reduction.flux.sum(axis=1, keepdims=True))
    # The noise is measured, since some detectors count each neutron several times.
    bias = BASELINE_BIAS * reduction.levels.shape[-1] / (reduction.flux > 0).sum(axis=1).max()
    in_parts(
        lambda part: _neighbour_products(reduction.signal[part], weight[part], bias, power[part]),
        len(power),
        threads,
    )
    return Patches(np.zeros((len(power), 2), int), power)


def power_noise(reduction: Reduction) -> float:
    """The standard deviation of the sum of `dip_power`."""
    bins = reduction.signal.shape[-1]
    counts = reduction.levels.mean(axis=-1) * reduction.flux.sum(axis=1)[:, None, None]
    return float(np.sqrt(ratio(np.array(bins), counts.astype(float) ** 2).sum()))


@kernel
def _neighbour_products(cube: Array, weight: Array, bias: float, power: Array) -> None:
    """Fill `power` with each bin's product with the next, and a share `bias` of the noise."""
    own, other = np.float32(bias), np.float32(1 - bias)
    for a in range(len(power)):
        weights = weight[a]
        for y in range(power.shape[1]):
            for x in range(power.shape[2]):
                pixel, following, total = cube[a, y, x], cube[a, y, x, 1:], np.float32(0)
                for b in range(len(following)):
                    value = np.float32(pixel[b])
                    total += weights[b] * value * (own * value + other * np.float32(following[b]))
                power[a, y, x] = total * SIGNAL_STEP**2
