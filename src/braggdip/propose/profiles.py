"""Propose orientations from whole profiles, where the angles are too few to trace sinusoids.

One spectrum gives the beam's direction in the crystal, which leaves a spin about that beam. The
other spectra choose the spin, and among the directions that the first cannot decide between.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_if_idle
from braggdip.crystal.orientation import rotations_of
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.propose.direction_grid import DirectionScorer, distinct
from braggdip.propose.score import score, sigmas_by_spectrum
from braggdip.propose.whitening import WhitenedPattern

_PAIRS = 64  # the clearest reflections: the rest cost more than they tell
_ANCHORS = 3  # spectra that are searched alone
_CANDIDATES, _DIRECTIONS = 48, 4  # from the grid in each, and the favourites among them
_SAME_STEPS = 4  # of the grid, within which directions are the flanks of one peak
_FEWEST_SPINS, _SPIN_STEPS = 72, 1.4  # a line may be sampled more coarsely than a plane
_SPINS_JUDGED = 3  # since the rough score flatters a spin that lays a beam near an axis


class ProfileProposer:
    """A pattern's best spaced spectra, made ready for one phase."""

    def __init__(
        self,
        whitened: WhitenedPattern,
        reflections: Reflections,
        shape: DipShape,
        dilation: float | None,
    ) -> None:
        """`dilation` is the size of the real cell over the phase's, where that is known."""
        self._beams, self._rows = whitened.sampling.beams, whitened.sampling.spaced
        self._phase, self._whitened = reflections.phase, whitened
        self._scorer = DirectionScorer(
            whitened.sampling.axis,
            whitened.strength[self._rows] * whitened.noise,
            whitened.noise**-2,
            whitened.relative_width,
            reflections,
            _PAIRS,
            dilation,
        )
        anchors = range(min(len(self._rows), _ANCHORS))
        crystal = Grain(reflections, self._phase.reciprocal_basis, shape)
        self._unturned = crystal
        found = map_if_idle(lambda n: self._favourites(whitened, crystal, n), anchors)
        self._directions = [directions for directions, _ in found]
        self.promise = sum(sigmas for _, sigmas in found)  # whatever the goniometer

    def support(self, goniometers: Array) -> Array:
        """Count the triples of likely directions that lie like beams [trial, spectrum, 3]."""
        rotations, step = symmetry_of(self._phase).rotations, self._scorer.step
        first, second, third = (
            (one @ np.r_[rotations, -rotations]).reshape(-1, 3) if n else one
            for n, one in enumerate(self._directions)
        )
        found = [_angles(first, second), _angles(first, third), _angles(second, third)]
        votes = []
        for beams in goniometers[:, self._rows[:_ANCHORS]]:
            wanted = _angles(beams, beams)[np.triu_indices(3, 1)]
            one, two, three = (
                np.exp(-(((angles - angle) / step) ** 2).clip(0, 30))
                for angles, angle in zip(found, wanted.tolist(), strict=True)
            )
            votes.append(np.vdot(one @ three, two))
        return np.array(votes)

    def lattices(self) -> tuple[Array, Array]:
        """Give UB matrices [n, 3, 3] with their scores: the best spin about each direction."""
        found = map_if_idle(self._spun, range(2 * len(self._directions)))
        ubs, scores = zip(*itertools.chain.from_iterable(found), strict=True)
        return np.array(ubs), np.array(scores)

    def _spun(self, trial: int) -> list[tuple[Array, float]]:
        """Spin about each anchor and its opposite, since no symmetry need relate the two."""
        beams, (anchor, opposite), found = self._beams[self._rows], divmod(trial, 2), []
        spins = self._spins(beams[anchor], beams)
        spun = (beams @ spins).reshape(-1, 3)
        for direction in self._directions[anchor]:
            rotation = _onto(-direction if opposite else direction, beams[anchor])
            totals, scales = self._scorer.scores((spun @ rotation).reshape(-1, *beams.shape))
            peaks = np.flatnonzero(totals == ndimage.maximum_filter1d(totals, 5, mode="wrap"))
            best = peaks[np.argsort(-totals[peaks])[:_SPINS_JUDGED]]
            ubs = spins[best] @ rotation @ self._phase.reciprocal_basis / scales[best, None, None]
            sigmas = [score(self._whitened, replace(self._unturned, ub=ub)) for ub in ubs]
            found.append((ubs[np.argmax(sigmas)], max(sigmas)))
        return found

    def _favourites(
        self, whitened: WhitenedPattern, crystal: Grain, anchor: int
    ) -> tuple[Array, float]:
        """Give likely directions [n, 3] in the unrotated crystal, and the score of the first.

        The grid counts dips that coincide as several, which flatters directions near an axis.
        """
        beams, scales = self._scorer.likely_directions(_CANDIDATES, anchor)
        trials = replace(
            whitened,
            sampling=whitened.sampling.along(beams * scales[:, None]),
            strength=whitened.strength[[self._rows[anchor]] * len(beams)],
        )
        sigmas = sigmas_by_spectrum(trials, crystal)
        beams, rotations = beams[np.argsort(-sigmas)], symmetry_of(self._phase).rotations
        apart = _SAME_STEPS * self._scorer.step
        return beams[distinct(beams, rotations, apart, _DIRECTIONS)], float(sigmas.max())

    def _spins(self, anchor: Array, beams: Array) -> Array:
        """List rotations [n, 3, 3] about the anchor, as fine as the farthest beam asks."""
        reach = np.linalg.norm(np.cross(beams, anchor), axis=1).max()
        count = max(int(2 * np.pi * reach / (_SPIN_STEPS * self._scorer.step)), _FEWEST_SPINS)
        return rotations_of(np.outer(np.arange(count) * 2 * np.pi / count, anchor))


def _angles(these: Array, those: Array) -> Array:
    return np.arccos((these @ those.T).clip(-1, 1)).astype(np.float32)


def _onto(direction: Array, beam: Array) -> Array:
    """Give a rotation that takes one unit vector to the other."""
    frames = [np.linalg.svd(one[:, None])[0] for one in (direction, beam)]
    for frame, first in zip(frames, (direction, beam), strict=True):
        frame[:, 0], frame[:, 2] = first, np.cross(first, frame[:, 1])
    return frames[1] @ frames[0].T
