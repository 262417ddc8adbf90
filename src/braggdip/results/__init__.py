"""The result of an analysis: its types, and its NeXus file."""
