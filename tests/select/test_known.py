"""What is left of a bent grain is no further grain, and nor are the spectra of several."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip._helpers.arrays import unit
from braggdip.crystal.orientation import rotations_of
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.body import NO_BODY
from braggdip.model.dips import DipShape
from braggdip.model.field import LatticeField
from braggdip.model.grain import Grain
from braggdip.select.known import KnownGrains

from helpers import random_rotation

AXIS = WavelengthAxis(np.linspace(1.6, 4.3, 100))
SAMPLING = Sampling(beams_in_sample(tilted_turntable(range(0, 360, 30), 35)), AXIS, Pulse(1e-3, 0))
IRON = list_reflections(braggdip.load_phase("Fe-alpha"), *AXIS.band)


def block(size, corner=(0, 0, 0), turn_deg=0.0):
    hull = np.array(list(itertools.product(*map(range, size)))) + corner
    ub = rotations_of(np.radians([[turn_deg, 0, 0]]))[0] @ IRON.phase.reciprocal_basis
    return Grain(IRON, ub, DipShape(1.0, np.radians(0.1), 1.0), body=replace(NO_BODY, hull=hull))


def bent(grain, each_way_deg):
    """At its two ends only, so that its summed dips stay narrow."""
    field = LatticeField.of_cells(np.outer(range(50), [1, 0, 0]), 1.0)
    field.rotations[field.inside] = np.radians(np.outer([1, *[0] * 48, -1], [each_way_deg, 0, 0]))
    return replace(grain, field=field)


@pytest.mark.parametrize(
    ("found", "is_part"),
    [
        pytest.param(block((4, 4, 4), (3, 3, 3), 5), True, id="inside it"),
        pytest.param(block((5, 2, 1), (11, 0, 0), 2.9), True, id="a tip that its hull lacks"),
        pytest.param(replace(block((1, 1, 1), turn_deg=5), body=NO_BODY), True, id="nowhere"),
        pytest.param(block((5, 2, 1), (11, 0, 0), 5), False, id="a sliver beyond its bend"),
        pytest.param(block((4, 4, 4), (11, 0, 0), 2.9), False, id="a neighbour with a body"),
    ],
)
def test_a_bent_grain_keeps_its_parts_and_not_its_neighbours(found, is_part):
    assert KnownGrains([bent(block((10, 10, 10)), 3)], SAMPLING).hold(found) == is_part


def test_a_sliver_beside_a_perfect_grain_is_a_grain():
    assert not KnownGrains([block((10, 10, 10))], SAMPLING).hold(block((5, 2, 1), (11, 0, 0), 2.9))


def among_lenders(angles, lent, seed=0, aside=0.0):
    """A crystal, then for each `lent` spectrum one that is turned about that beam, upstream."""
    sampling = SAMPLING.subset(tuple(angles))
    crystal = block((1, 1, 1))
    ub, body = random_rotation(seed) @ crystal.ub, replace(crystal.body, radius=1.0)
    grains = [replace(crystal, ub=ub, body=replace(body, centre=np.zeros(3)))]
    for beam in sampling.beams[:lent]:
        place = 5 * beam + aside * unit(np.cross(beam, [1, 2, 3]))
        turn = rotations_of(np.radians(23) * beam[None])[0]
        grains.append(replace(crystal, ub=turn @ ub, body=replace(body, centre=place)))
    known = KnownGrains(grains, sampling)
    return [known.own_spectra(one) for one in grains]


@pytest.mark.parametrize("angles", [[0, 2], [0, 2, 5], [0, 2, 5, 9]], ids=len)
@given(seed=st.integers(0, 20))
def test_a_crystal_of_borrowed_spectra_has_fewer_of_its_own_than_its_lenders(angles, seed):
    count = len(angles)
    for lent in range(count + 1):
        assert among_lenders(angles, lent, seed) == [count - lent, *[count - 1] * lent]


def test_a_grain_on_other_rays_lends_nothing():
    assert among_lenders([0, 2, 5], lent=2, aside=1.9)[0] == 1
    assert among_lenders([0, 2, 5], lent=2, aside=2.1)[0] == 3
