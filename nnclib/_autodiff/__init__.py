"""Exact sparse derivatives of an expression graph, traced from NumPy code or read from a file."""

from nnclib._autodiff import arrangements, functions, reductions, ufuncs
from nnclib._autodiff.traced import Traced

# The rules are written in terms of traced arrays, so the class gets them only now.
Traced.UFUNCS |= ufuncs.UFUNCS
Traced.FUNCTIONS |= arrangements.FUNCTIONS | reductions.FUNCTIONS | functions.FUNCTIONS
