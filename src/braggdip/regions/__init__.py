"""Find the places in the sample where grains are, and the pattern of each."""
