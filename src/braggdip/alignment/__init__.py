"""Measure the beamline from the crystals: the axis, the flight path and the time offset."""
