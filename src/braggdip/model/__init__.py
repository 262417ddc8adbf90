"""The dips and the images that a grain gives on an instrument. The only place that draws either."""
