"""The names that `pensionjax.io` offers."""

from pensionjax.io.config.studies import from_config, load_config, load_model, to_config
from pensionjax.io.life_tables.reader import read_life_table, read_mortality_surface
from pensionjax.io.life_tables.scales import read_improvement_scale
from pensionjax.io.market_data.curves import read_zero_curve
from pensionjax.io.market_data.scenarios import read_scenarios
from pensionjax.io.moments import Moments, read_moments
from pensionjax.io.records import Record, recording
from pensionjax.io.saved.folders import Checkpoint
from pensionjax.io.saved.frames import to_frame
from pensionjax.io.saved.runs import load_run, save
from pensionjax.io.scheme.careers import read_career
from pensionjax.io.scheme.glide_paths import read_glide_path
from pensionjax.io.scheme.members import read_members
from pensionjax.io.scheme.people import read_people

__all__ = [
    "Checkpoint",
    "Moments",
    "Record",
    "from_config",
    "load_config",
    "load_model",
    "load_run",
    "read_career",
    "read_glide_path",
    "read_improvement_scale",
    "read_life_table",
    "read_members",
    "read_moments",
    "read_mortality_surface",
    "read_people",
    "read_scenarios",
    "read_zero_curve",
    "recording",
    "save",
    "to_config",
    "to_frame",
]
