"""The source's pulse."""

import math

import numpy as np
import pytest
from scipy import stats

from braggdip.instrument.pulse import Pulse


@pytest.mark.parametrize("tail", [2e-4, 1e-3, 2e-3, 5e-3, 0.02, 0.05])
def test_a_dip_peaks_where_its_exact_profile_does(tail):
    pulse, blur = Pulse(resolution=1e-3, tail=tail), 2e-3
    sigma, leads = math.hypot(pulse.resolution, blur), np.linspace(0, tail, 1001)
    profile = stats.exponnorm.pdf(-leads, tail / sigma, loc=-tail, scale=sigma)
    assert pulse.peak_lead(blur) == pytest.approx(leads[profile.argmax()], abs=0.05 * tail)
