"""What came of one spectrum, and that in words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from braggdip._helpers.text import direction_label
from braggdip.fitting.spectra.fibre import Fibre
from braggdip.fitting.spectra.judging import (
    DECISIVE,
    SIGNIFICANT,
    Contest,
    IndexedProfile,
    fault_of,
)
from braggdip.fitting.spectra.picking import deep_dips
from braggdip.io.spectrum import Spectrum

WHOLLY_EXPLAINED = 0.8  # of the signal: what is left may be only the model's flaws
_MOSTLY_EXPLAINED = 0.6  # which a chance match reaches only in a narrow band
_MOST_DOUBTFUL = 3  # more would be no lead to follow
_SEVERAL_DIPS = 3  # one or two may be resonances or flaws
_DOUBTFUL = ", but that is doubtful: a wider band or a second angle would tell."


@dataclass(frozen=True, eq=False)
class Match:
    """What came of one spectrum. The `fitted` of each crystal holds the dips of both."""

    verdict: str
    crystals: tuple[IndexedProfile, ...] = ()  # one or two, the more significant first
    doubtful: tuple[IndexedProfile, ...] = ()  # directions that may be right, the best first
    warnings: tuple[str, ...] = ()

    @property
    def crystal(self) -> IndexedProfile | None:
        return self.crystals[0] if self.crystals else None

    @property
    def candidates(self) -> list[tuple[IndexedProfile, bool]]:
        """The crystals and the doubtful directions, each with whether it is accepted."""
        return [(one, one in self.crystals) for one in (*self.crystals, *self.doubtful)]


def is_likely(contest: Contest) -> bool:
    """Say whether its direction is worth a mention, though it may be too doubtful to state."""
    best = contest.best
    fits_well = min(contest.explained, 2 * best.correlation**2) > _MOSTLY_EXPLAINED
    return best.significance > DECISIVE or (fits_well and best.dip_count > 1)


def _leaders(contest: Contest) -> list[IndexedProfile]:
    if not is_likely(contest):
        return []
    best, *others = contest.fits[:_MOST_DOUBTFUL]
    close = [one for one in others if contest.lead(best, one) < DECISIVE]
    return [contest.best, *map(contest.profile_of, close)]


def one_crystal(
    contest: Contest, fibre: Fibre | None = None, doubtful: Sequence[IndexedProfile] = ()
) -> Match:
    found, warnings = contest.best, []
    verdict = (
        f"One crystal of {found.phase.name} fits the profile with a correlation of "
        f"{found.correlation:.2f}, against {found.rival_correlation:.2f} for the next best."
    )
    if found.ambiguous:
        verdict += " The dips' depths cannot decide between the two."
    if doubtful:
        verdict += f" A second may lie along {_along(doubtful[0])}{_DOUBTFUL}"
    elif contest.explained < WHOLLY_EXPLAINED:
        warnings.append(unexplained_in(contest.spectrum.divided_by(contest.passed)).strip())
    if fibre and fibre.is_on_axis:
        warnings.append(f"The dips would be much the same for {fibre}. Turn the sample to tell.")
    return Match(verdict, (found,), tuple(doubtful), tuple(filter(None, warnings)))


def two_crystals(pair: Sequence[Contest]) -> Match:
    both = tuple(
        replace(one.best, fitted=one.best.fitted * other.passed)
        for one, other in zip(pair, pair[::-1], strict=True)
    )
    verdict = (
        f"Two crystals fit the profile. The first is of {both[0].phase.name}, and the second lies "
        f"along {_along(both[1])}. Each without the other correlates at {both[0].correlation:.2f} "
        f"and {both[1].correlation:.2f}."
    )
    return Match(verdict, both)


def two_doubtful(pair: Sequence[IndexedProfile]) -> Match:
    verdict = f"No crystal is sure. Two may lie along {' and '.join(map(_along, pair))}{_DOUBTFUL}"
    return Match(verdict, doubtful=tuple(pair))


def as_texture(contest: Contest, fibre: Fibre, is_real: bool) -> Match | None:
    """Name the texture, unless the crystal, which `is_real` if it passed, is the better account."""
    if is_real and fibre.is_on_axis:
        return None
    if is_real and abs(fibre.lead) < DECISIVE:  # the direction may be only one grain's
        verdict = f"No crystal: the dips fit {fibre}, as well as they fit one crystal."
        return Match(verdict, doubtful=(contest.best,))
    is_clear = fibre.lead > 0 and contest.best.significance + fibre.lead >= SIGNIFICANT
    return Match(f"No crystal: the dips are those of {fibre}.") if is_clear else None


def no_crystal(contest: Contest) -> Match:
    verdict, doubtful = f"No crystal: {fault_of(contest.best)}.", _leaders(contest)
    if doubtful:
        verdict += f" The likeliest direction is {_along(doubtful[0])}{_DOUBTFUL}"
    is_mystery = not doubtful or contest.explained < _MOSTLY_EXPLAINED
    return Match(verdict + unexplained_in(contest.spectrum) * is_mystery, doubtful=tuple(doubtful))


def _along(found: IndexedProfile) -> str:
    return f"{direction_label(found.direction)} in {found.phase.name}"


def unexplained_in(spectrum: Spectrum) -> str:
    """Give a sentence to add, if there are dips in a spectrum that no crystal accounts for."""
    if len(dips := deep_dips(spectrum)) < _SEVERAL_DIPS:
        return ""
    return (
        f" {len(dips)} deep dips are unexplained, the deepest at {dips[0]:.3f} Å. Try other or "
        "further phases, check the flight path and time offset, or narrow the beam to one grain."
    )
