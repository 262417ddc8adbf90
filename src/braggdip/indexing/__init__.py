"""From sinusoids to a crystal: its orientation, its lattice, and whether it is real."""
