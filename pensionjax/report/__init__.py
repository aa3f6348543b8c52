"""Plots, terminal summaries and the HTML report."""

from pensionjax.report.files import figures, write_report

__all__ = ["figures", "write_report"]
