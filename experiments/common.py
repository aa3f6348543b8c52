"""What the experiment scripts share: their arguments, and how they write figures and tables."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import jax
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import pensionjax as pj


@dataclass(frozen=True)
class Experiment:
    """Where a script writes, and whether it should trade accuracy for time."""

    out: Path
    quick: bool

    def figure(self, name: str, figure: Figure) -> None:
        """Write `figure` as NAME.png."""
        figure.savefig(self.out / f"{name}.png", dpi=50 if self.quick else 130)

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print `table` and write it as NAME.csv."""
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.5g}'.format)}")
        table.to_csv(self.out / f"{name}.csv", index=False)


def start(name: str, description: str | None) -> Experiment:
    """Read --quick and --out, and choose float64, the compilation cache and the style of the figures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="use small grids and few paths")
    parser.add_argument("--out", type=Path, default=Path("out", name), help="the folder to write to")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    pj.use_cache()
    matplotlib.rcParams.update(
        {
            "figure.figsize": (7, 4.4),
            "figure.constrained_layout.use": True,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "grid.alpha": 0.25,
            "legend.frameon": False,
        }
    )
    return Experiment(arguments.out, arguments.quick)
