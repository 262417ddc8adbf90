"""Measure the beamline from the crystals.

1. A first grain is sought if the plain search explains less than half of the dip signal
   (`first_grain`). It must be accepted as any grain is.
2. The geometry is one least-squares fit to the dips of several crystals, with each crystal's
   lattice eliminated (`geometry`). Each pose has two unknowns, whose spread is estimated too.
3. The pulse gets a dependence on λ and a stored share if those fit the clearest crystal far better.
4. The projections' centres must follow fixed points of the sample. Of the eight ways to lay out the
   image, the plainest that fits is taken (`mounting`).
5. A step in the poses or in the projections is a slip of the sample, and is fitted too (`slips`).
6. The search is repeated until it ran on an instrument that needs little more (`procedure`).

What the fit leaves open, and any correction too small to use, is added to each grain's covariance
(`uncertainty`).
"""
