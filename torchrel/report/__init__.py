"""An answer as one HTML page, for a calculation report. `write.write_report` is the entry."""
