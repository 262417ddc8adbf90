"""The numbers that steer the search: where it looks and when it stops, but not what it keeps."""

GAP_APERTURE_PIXELS = 1.5  # at least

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
FEW_SPECTRA = 16  # in a crowded sample most grains are clear in so many, which is quicker
CLEAR_SCORE = 8.0  # that a proposal must reach in those
CLEAR = 16.0  # a significance at which a crystal is taken out without fitting its dips' shape
RECENT_GRAINS = 9  # whose median shape and cell start the next, since grains come by size
FIELD_REFERENCES = 2  # for the alignment within a search, where each must be put back for it

# Regions that are placed, not found.
POINT_RADIUS_PIXELS = 1.5  # of a user's point without one: the least that can follow a rotation
MOST_TILES_ACROSS, TILE_COUNTS_PER_BIN = 10, 400  # which leaves 5% of noise in a bin
EMPTY_TILE = 0.03  # of the brightest tile's dip power: beside the sample

# A scan that grows. The search goes on at each angle until this share of the signal is explained,
# and from then on whenever the angles have grown by this factor.
NOTHING_LEFT, SEARCH_GROWTH = 0.98, 1.25
RETRACING = 2.0  # the share of known crystals that is traced again, over the share of new angles
