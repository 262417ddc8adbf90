"""Guess where a grain may lie and how it may be oriented. Nothing here accepts one."""
