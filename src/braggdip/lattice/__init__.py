"""Find a lattice that nobody named."""
