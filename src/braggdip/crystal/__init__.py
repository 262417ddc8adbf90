"""Phases, their reflections and their symmetry. The crystal frame has x ∥ a and z ∥ c*."""
