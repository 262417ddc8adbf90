"""A forward model of a rotation scan. It shares no dip shape with the analysis."""
