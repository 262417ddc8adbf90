"""The shape of Bragg dips, and their location in a pattern."""
