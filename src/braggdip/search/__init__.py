"""Find where the grains are, by matching pursuit. It holds the signal that is still unexplained.

1. Seed (`apertures`), from a sixth of the detector down to a pixel.
2. Propose an orientation (`examining`), from sinusoids or, in a short scan, from whole profiles.
3. Trace its body: the places that lie in four of five projections.
4. Take it out (`peeling`) if `select` has no objection, given the grains found so far.
5. Measure the pulse and its delay, and fit and judge each grain again without the others.
6. Seed once more where the rebuilt bodies fall short of the sample. A hull closes over a small
   grain within a large one, but the paths through it do not.

The grains' patterns are taken last, when their neighbours leave the least in them.
"""
