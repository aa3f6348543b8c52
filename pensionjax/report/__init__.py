"""Plots, terminal summaries and the HTML report."""

from pensionjax.report.files import write_report
from pensionjax.report.plots import figures, plot

__all__ = ["figures", "plot", "write_report"]
