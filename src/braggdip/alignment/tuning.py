"""The numbers that steer the alignment."""

# How far an instrument may be off and still be corrected unasked.
TILT_RANGE_DEG, STEEPEST_TILT_DEG = 10.5, 75.0  # nearer to the beam the dips hardly move
SHIFT_RANGE = 0.032  # of the shortest wavelength
FIRST_GRAIN_PROBES = 4  # the whole sample, then the brightest place of ever finer apertures
WELL_EXPLAINED = 0.5  # of the dip signal: with less, another instrument may be the true one
# Crystals that testify: few to see that all is well, and more to measure each exposure's pose.
REFERENCE_GRAINS, REFERENCES_WHEN_MISALIGNED = 6, 16
TRACKED_CRYSTALS, TRACKED_VIEWS = 6, 12  # each view of each costs a pass over the whole detector
MOST_BODIES = 40  # whose projections, which the search already has, are tracked too
STILL_PIXELS = 1.5  # projections that keep this close to one place show no direction
GEOMETRY_ROUNDS, PULSE_ROUNDS, MOST_SEARCHES = 8, 25, 3  # bounds, for what does not settle
MOST_SLIPS = 4  # more are a loose mount, which the scatter of the poses allows for
# A correction is used if it is this many standard deviations, and moves the dips or the image by
# more than the model's own flaws do.
SIGNIFICANT, NEGLIGIBLE_WIDTHS, NEGLIGIBLE_PIXELS = 5.0, 0.05, 0.3
BORNE_OUT = 3.0  # standard deviations, within which the dips agree with a recorded angle
# Changes that need no further round: of the dips in their widths, of the image's corners, and of
# a crystal's misfit over its signal.
SETTLED_WIDTHS, SETTLED_PIXELS, SETTLED_MISFIT = 0.2, 0.4, 0.02
