"""Find where the grains are. It holds the only changing state: the signal still unexplained.

1. Seed (`seeds`, `apertures`), from a sixth of the detector down to a pixel. The voxels grow with
   the sample and not with the detector (`sight`).
2. Propose an orientation (`examining`), from sinusoids or, in a short scan, from whole profiles.
3. Trace (`bodies`). Places that lie in four of five shadows are the body, whose own pattern must
   pass the judge. Noise too has such places, so scattered specks count only if the seed's own
   pattern is significant. A faint crystal without a body is dropped if most others have one.
4. Peel (`peeling`). At the end the pulse and its delay are measured, and each grain is fitted again
   without the others.
5. Holes (`gaps`). A hull closes over a small grain within a large one, but the paths through it do
   not. So places where the rebuilt bodies fall short of the sample are seeded once more.

The grains' patterns are taken last, when their neighbours leave the least in them.

In a short scan even noise has shadows that meet, so a crystal must also be significant in a plain
disc around its place. It is dropped if other grains on the same rays have all its spectra but one
(`known`), and at two angles it must pass `pairing` unless it is alone in the beam. Other
orientations that lay every beam near an equivalent direction are kept if the dips cannot rule them
out. The few sinusoids that can be fitted may overrule the proposal, but need not bear it out.
"""
