"""Hydrothermal cases as folders of tables, and their results as tables and a report."""

from nnclib.io.hydrothermal._folder import read_case, write_case
from nnclib.io.hydrothermal._output import read_warm_start, write_results

__all__ = ["read_case", "read_warm_start", "write_case", "write_results"]
