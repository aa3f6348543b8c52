"""Configs, input tables and saved results."""
