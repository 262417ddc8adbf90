"""From a region's pattern to its sinusoids and its grain, and from a spectrum to its crystals."""
