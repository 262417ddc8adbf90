"""Which grains the counts support, and why each other candidate falls."""
