"""Configs: their schema, and the studies that they describe."""
