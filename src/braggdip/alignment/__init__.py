"""Measure the beamline from the crystals: the tilt of the axis, the flight path, the time offset."""
