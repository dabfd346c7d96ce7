"""The parts of report.html. Each yields blocks of markup, and none if the run has no such part."""
