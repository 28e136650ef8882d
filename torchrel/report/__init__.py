"""An answer as one HTML page, for a calculation report."""

from torchrel.report.write import write_report

__all__ = ["write_report"]
