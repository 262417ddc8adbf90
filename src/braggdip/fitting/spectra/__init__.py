"""What single spectra can give: a beam direction each and, from several, an orientation.

1. Fine bins are merged, and the spectrum is divided by its baseline (`contrast`). The dips' width
   comes from its autocorrelation, and the band ends where they crowd. The noise comes from the
   error column, unless the scatter contradicts that. Among points as coarse as those read off a
   figure, most of the scatter is dips.
2. Every direction of the Laue class's sector is scored at several wavelength scales, on a grid that
   follows the width (`direction_grid`).
3. The best, and the leader's other lattice settings, are fitted with the dip model of rotation
   scans (`finalists`). Errors come from a jackknife over stretches of the spectrum.
4. The leader must beat the second-best unrelated direction, in units of the scatter of random
   directions' correlations (`judging`). Without atoms the depths are guesses, so a vote on picked
   dips can also confirm a profile that fits poorly.
5. If the leader explains a fair part of the signal, two crystals are sought in turns, each with the
   other's dips divided out (`matching`).
"""
