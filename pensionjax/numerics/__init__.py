"""Numerical tools that know nothing of pensions."""
