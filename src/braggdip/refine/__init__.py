"""Least squares for whatever is free in a grain: its lattice, its dips' profile and its body."""
