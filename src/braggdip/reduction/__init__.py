"""From raw counts to the dip signal of every binned pixel, and from that to patterns."""
