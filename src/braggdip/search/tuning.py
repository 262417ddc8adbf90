"""The numbers that steer the search: where it looks, when it stops, and what it keeps as new.

Each grain that it keeps must still pass `fitting/acceptance.py`.
"""

# Where to look.
WIDEST_APERTURE = 1 / 6  # of the detector: a wider one is no better than the whole sample
FINEST_APERTURE_PIXELS = 0.9  # a finer one has no more resolution, only more noise
FAINTEST_SEED = 0.1  # of the brightest place: fainter ones come up once that is taken out
MEASURABLE_SIGMAS = 20  # the dip power over its noise, below which shares of it mean nothing

# The sample is where every view is this dark, against its darkest. A place in it that no grain
# fills is tried if its room in pixels, plus the empty share of its surroundings, is more than this.
SHADE_LEVEL, LEAST_ROOM = 0.25, 1.25
GAP_APERTURE_PIXELS = 1.5  # at least

# A hole in the rebuilt bodies is tried if so much is missing there, after a blur of so many pixels.
HOLE_DEPTH, HOLE_PIXELS = 0.15, 1.0

# When to stop. Seeds in a row that may fail before an aperture is given up: more in a sample of
# many grains, where more seeds fall on boundaries.
PATIENCE, PATIENCE_PER_GRAIN = 4, 0.1
HOLES_PER_GRAIN = 0.3  # in place of that, since most holes are where three boundaries meet
PAIRING_ROUNDS = 2  # at two angles, searches after the doubtful crystals were put back
# What is left changes with every grain, so places are ranked again after this much growth.
STALE_GROWTH, STALE_GRAINS = 1.4, 3

# Seeds at once: one more for so many grains found, since early ones mostly hit the same grain.
GRAINS_PER_SEED, LARGEST_BATCH = 3, 32
FRUITFUL_SHARE = 0.3  # of a batch that must succeed, for the next to be larger than the patience
SPARE_SHARE = 0.3  # of the memory that the signal leaves, for each kind of array that grains keep

# Examining a seed.
WORTH_TRACING = 0.6  # of min_significance: a seed's pattern holds only a part of its grain
FEW_SPECTRA = 16  # in a crowded sample most grains are clear in so many, which is quicker
CLEAR = 16.0  # a significance at which a crystal is taken out without fitting its dips' shape
PULSE_GRAINS = 3  # the pulse is the same for all grains, so the first few measure it
RECENT_GRAINS = 9  # whose median shape and cell start the next, since grains come by size
# No model is exact, so a crystal leaves a trace. A fit to it shows in this ratio of the signal
# along its dips, before over after the others were taken out.
ECHO_RATIO = 3.0

# Bodies, as shares of the deepest shadow. A twin shares a third of the dips, and must stay outside.
HULL_LEVEL, CORE_LEVEL = 0.42, 0.7
QUIET_SHADOW = 0.2  # noise over the shadow's depth, down to which its images are smoothed
BODY_MARGIN_PIXELS = 2.5  # around a hull, for the blur of its shadow's edge
LARGE_BODY_PIXELS = 14  # a radius from which a coarse outline first is the quicker way

# Bends. A crystal gets a field if its dips move over its shadow significantly, and by this share of
# their width, below which the flaws of the dips' model would be drawn.
LEAST_BEND_WIDTHS = 0.15
# A strain field likewise, by its root mean square. The errors of a bend's turns feign a share of
# themselves.
LEAST_STRAIN_WIDTHS, STRAIN_PER_TURN_ERROR = 0.03, 0.3
TESTED_VIEWS = 12  # show either at a part of the cost
FIELD_NODES_ACROSS = 24  # a larger crystal gets nodes of several pixels

# Regions that are placed, not found.
POINT_RADIUS_PIXELS = 1.5  # of a user's point without one: the least that can follow a rotation
MOST_TILES_ACROSS, TILE_COUNTS_PER_BIN = 10, 400  # which leaves 5% of noise in a bin
EMPTY_TILE = 0.03  # of the brightest tile's dip power: beside the sample

# Alignment. How far an instrument may be off and still be corrected unasked.
TILT_RANGE_DEG, STEEPEST_TILT_DEG = 10.5, 75.0  # nearer to the beam the dips hardly move
SHIFT_RANGE = 0.032  # of the shortest wavelength
FIRST_GRAIN_PROBES = 4  # the whole sample, then the brightest place of ever finer apertures
WELL_EXPLAINED = 0.5  # of the dip signal: with less, another instrument may be the true one
# Crystals that testify: few to see that all is well, and more to measure each exposure's pose.
WITNESSES, WITNESSES_WHEN_MISALIGNED = 6, 16
FIELD_WITNESSES = 2  # within a search, where each must be put back for it
TRACKED_CRYSTALS, TRACKED_VIEWS = 6, 12  # each view of each costs a pass over the whole detector
MOST_BODIES = 40  # whose shadows, which the search already has, are tracked too
STILL_PIXELS = 1.5  # shadows that keep this close to one place show no direction
GEOMETRY_ROUNDS, COURSE_ROUNDS, MOST_SEARCHES = 8, 25, 3  # bounds, for what does not settle
MOST_SLIPS = 4  # more are a loose mount, which the scatter of the poses allows for
# A correction is used if it is this many standard deviations, and moves the dips or the image by
# more than the model's own flaws do.
SIGNIFICANT, NEGLIGIBLE_WIDTHS, NEGLIGIBLE_PIXELS = 5.0, 0.05, 0.3
BORNE_OUT = 3.0  # standard deviations, within which the dips agree with a recorded angle
# Changes that need no further round: of the dips in their widths, of the image's corners, and of
# a crystal's misfit over its signal.
SETTLED_WIDTHS, SETTLED_PIXELS, SETTLED_MISFIT = 0.2, 0.4, 0.02

# A scan that grows. The search goes on at each angle until this share of the signal is explained,
# and from then on whenever the angles have grown by this factor.
NOTHING_LEFT, SEARCH_GROWTH = 0.98, 1.25
RETRACING = 2.0  # the share of known crystals that is traced again, over the share of new angles
