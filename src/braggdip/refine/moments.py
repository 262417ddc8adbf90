"""A grain's centre and extent, in a way that needs neither many angles nor many pixels.

A projection's centroid and second moments are the images of the grain's own.
"""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.instrument import Instrument
from braggdip.model.occupancy import Moments
from braggdip.model.projection import Projection
from braggdip.model.projector import local_matrices
from braggdip.refine.bodies import rough_paths

_CENTROID_PIXELS, _HULL_RADII = 0.05, 2.0  # errors of a projection's centroid, and of the hull's
_MOMENT_ERROR, _UNEVEN = 0.08, 0.5  # of one view's moments; and of a grain's, from a ball's
_FEWEST_DIRECTIONS, _CUT_PIXELS, _CUT_ERROR = 3, 0.3, 0.1  # and with fewer, the errors
_ROWS, _COLUMNS = np.triu_indices(3)
_TERMS = np.eye(3)[_ROWS, :, None] * np.eye(3)[_COLUMNS, None]
_TERMS = np.maximum(_TERMS, _TERMS.mT)  # [6, 3, 3] of a symmetric matrix


def moments_of(
    projection: Projection, instrument: Instrument, hull: Array, in_view: Array
) -> Moments:
    """Fit a body's moments to the views that see all its `hull`, by the shares `in_view`.

    What they leave open is taken from a ball. With too few of them, the hull itself must do.
    """
    near, whole = hull.mean(axis=0), in_view == 1
    if len(instrument.sampling.at(np.flatnonzero(whole)).spaced if whole.any() else ()) < min(
        len(instrument.sampling.spaced), _FEWEST_DIRECTIONS
    ):
        spread = np.cov(hull.T, bias=True) + np.eye(3) / 12
        return Moments(near, np.full(3, _CUT_PIXELS), spread, _CUT_ERROR, of_hull=True)
    matrices = local_matrices(instrument, projection.corners)
    rotations, paths = matrices[:, :, :3] * instrument.pixels.pitch, rough_paths(projection.amount)
    cells, mass = np.indices(paths.shape[1:], float).reshape(2, -1), paths.sum(axis=(1, 2))
    seen = whole & (mass > 0.5 * max(np.median(mass[whole]), 0))
    shares, rotations = paths.reshape(len(mass), -1)[seen] / mass[seen, None], rotations[seen]
    middles, squares = np.inner(shares, cells), np.inner(shares, cells[:, None] * cells)
    squares -= middles[:, :, None] * middles[:, None] + np.eye(2) / 12  # a pixel's own
    usual = max(float(np.trace(squares, axis1=1, axis2=2).sum() / max(2 * len(squares), 1)), 1 / 12)

    design, misses = (
        rotations.reshape(-1, 3),
        (middles - matrices[seen, :, 3] - rotations @ near).ravel(),
    )
    # A projection's shape biases its centroid alike in many views, so those do not average out.
    prior = (_CENTROID_PIXELS / _HULL_RADII) ** 2 / (5 * usual)
    response = np.linalg.inv(design.T @ design / max(len(rotations), 1) + prior * np.eye(3))
    centre = near + response @ design.T @ misses / max(len(rotations), 1)
    centre_errors = _CENTROID_PIXELS * np.sqrt(np.diag(response))

    design = (
        np.einsum("aci,tij,adj->acdt", rotations, _TERMS, rotations).reshape(-1, 6) / _MOMENT_ERROR
    )
    covariance = np.linalg.inv(design.T @ design + np.eye(6) / _UNEVEN**2)
    change = covariance @ design.T @ (squares / usual - np.eye(2)).ravel() / _MOMENT_ERROR
    sizes, axes = np.linalg.eigh(np.eye(3) + np.tensordot(change, _TERMS, 1))
    spread = axes * np.maximum(sizes * usual, 1 / 12) @ axes.T
    slope = np.einsum("ij,tji->t", np.linalg.inv(spread / usual), _TERMS) / 2
    return Moments(centre, centre_errors, spread, float(np.sqrt(slope @ covariance @ slope)))
