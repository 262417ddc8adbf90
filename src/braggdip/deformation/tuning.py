"""The numbers that decide when a grain gets a field."""

# A crystal gets a field if its dips move over its projection significantly, and by this share of
# their width, below which the flaws of the dips' model would be drawn.
LEAST_BEND_WIDTHS = 0.15
# A strain field likewise, by its root mean square. The errors of a bend's rotations feign a share
# of themselves.
LEAST_STRAIN_WIDTHS, STRAIN_PER_ROTATION_ERROR = 0.03, 0.3
TESTED_VIEWS = 12  # show either at a part of the cost
FIELD_NODES_ACROSS = 24  # a larger crystal gets nodes of several pixels
SIGNIFICANT = 5.0  # standard deviations
