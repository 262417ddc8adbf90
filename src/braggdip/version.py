"""The one place where the version stands. It is part of every result's identity."""

__version__ = "0.4.0"
