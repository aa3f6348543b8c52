"""Yield curves, market history and scenario files."""
