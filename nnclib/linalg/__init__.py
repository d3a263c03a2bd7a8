"""Linear algebra blocks that know nothing of graphs or problems."""

from nnclib.linalg._ldl.ldl import SparseLDL
from nnclib.linalg._line_search import fit_step, line_search
from nnclib.linalg._lu.working_basis import Factorization, WorkingBasis
from nnclib.linalg._quasi_newton import QuasiNewtonFactor
from nnclib.linalg._ratio import ratio_test
from nnclib.linalg._sparse import SparseRows, SparseVector
from nnclib.linalg._truncated_newton import truncated_newton

__all__ = [
    "Factorization",
    "QuasiNewtonFactor",
    "SparseLDL",
    "SparseRows",
    "SparseVector",
    "WorkingBasis",
    "fit_step",
    "line_search",
    "ratio_test",
    "truncated_newton",
]
