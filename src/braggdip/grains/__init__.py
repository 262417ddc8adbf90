"""From regions to accepted grains, their map and their neighbours."""
