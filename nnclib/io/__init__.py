"""File formats and reports.

Hydrothermal case folders have their own package, ``nnclib.io.hydrothermal``.
"""

from nnclib.io._dimacs import read_dimacs, write_dimacs
from nnclib.io._matpower import read_matpower
from nnclib.io._results import load_result, save_result
from nnclib.io._text import InputError
from nnclib.io._tntp import read_tntp

__all__ = [
    "InputError",
    "load_result",
    "read_dimacs",
    "read_matpower",
    "read_tntp",
    "save_result",
    "write_dimacs",
]
