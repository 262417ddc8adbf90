"""The grains' shapes and neighbours.

Noisy paths of a large grain are smoothed first. Where large bodies overfill their place, they are
rebuilt together (`interleaving`). Where all beams come from one side, the grains share the sample's
own body, whose error joins theirs (`thickness`).

A body that is small, or seen from few directions, is rebuilt too dense or too long, so its
projections' second moments set its size. A volume's error joins a fifth of a pixel in the radius,
what the angles leave open, and how far the map and the moments disagree. A centre's error likewise
holds its distance from the point that the projections' centroids follow, toward which it moves by
up to a half where the two disagree.
"""
