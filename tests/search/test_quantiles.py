"""The kernel that outlines bodies, against plain array code."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import braggdip
from braggdip.instrument.detector import project
from braggdip.model.sight import sight_of
from braggdip.model.voxels import always_behind
from braggdip.pipeline.stages import read_scan
from braggdip.reduction.reduced import Patches

from helpers import small


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    path = tmp_path_factory.mktemp("turning") / "scan.nxs"
    braggdip.simulate(path, small(pixels=12, bins=32, grains=0))
    return read_scan(path).scan.instrument


def plain_quantile(instrument, images, point):
    sight, last, values = sight_of(instrument), np.subtract(instrument.pixels.shape, 1), []
    for views in np.split(sight.views, sight.starts[1:-1]):
        places = project(instrument.projection_matrices[views], point)
        depths = np.minimum(places, last - places).min(axis=1) + 0.5
        best = np.argmax(depths > 1.5) if depths.max() > 1.5 else depths.argmax()
        if depths[best] >= 0:
            at = places[best].clip(0, last)[:, None]
            values.append(ndimage.map_coordinates(images[views[best]], at, order=1)[0])
    return sorted(values)[int(0.2 * len(values))] if len(values) >= sight.needed else 0


@given(
    seed=st.integers(0, 999), lift=st.sampled_from([0, 3.0]), floor=st.sampled_from([0.01, 0.35])
)
def test_the_low_quantile_is_that_of_the_views_that_see_a_point(turning, seed, lift, floor):
    rng, rows = np.random.default_rng(seed), np.arange(30) % 15
    instrument = turning.reduced(rows, 1)
    poses = instrument.poses.copy()
    poses[15:, 1, 3] += lift
    instrument = replace(instrument, poses=poses)
    images, points = rng.random((30, 12, 12), "f4"), rng.uniform(-5, 5, (300, 3))
    found = always_behind(instrument, Patches(np.zeros((30, 2), int), images), points, floor)
    plain = np.array([plain_quantile(instrument, images, point) for point in points[::7]])
    assert found[::7] == pytest.approx(plain * (plain >= floor), abs=1e-4)
    assert 0 < np.count_nonzero(found) < len(found)
