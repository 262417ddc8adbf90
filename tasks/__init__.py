"""One thin Prefect task for each stage, and what a run shows in the UI."""
