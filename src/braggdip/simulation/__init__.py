"""Simulated scans. They are drawn by code of their own, but on the analysis's physics."""
