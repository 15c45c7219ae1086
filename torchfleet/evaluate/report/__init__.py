"""The report of a run: one HTML file that works offline."""

from torchfleet.evaluate.report.write import write_report

__all__ = ["write_report"]
