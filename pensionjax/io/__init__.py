"""Configs, input tables and saved results."""

from pensionjax.io.config import from_config, load_config, load_model, to_config
from pensionjax.io.folders import Checkpoint
from pensionjax.io.frames import to_frame
from pensionjax.io.life_tables import read_life_table
from pensionjax.io.readers import read_glide_path, read_members, read_zero_curve
from pensionjax.io.saved import load_run, save

__all__ = [
    "Checkpoint",
    "from_config",
    "load_config",
    "load_model",
    "load_run",
    "read_glide_path",
    "read_life_table",
    "read_members",
    "read_zero_curve",
    "save",
    "to_config",
    "to_frame",
]
