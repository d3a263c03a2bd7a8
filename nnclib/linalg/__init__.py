"""Linear algebra blocks that know nothing of graphs or problems."""

from nnclib.linalg._ldl.ldl import SparseLDL
from nnclib.linalg._line_search import fit_step, line_search
from nnclib.linalg._lu.working_basis import Factorization, WorkingBasis
from nnclib.linalg._magnitudes import largest_magnitude, row_maxima, typical_magnitude
from nnclib.linalg._matrices import (
    add_matrices,
    copy_rows,
    is_symmetric,
    minimum_degree,
    require_finite,
    stack_rows,
    symmetric_part,
)
from nnclib.linalg._quasi_newton import QuasiNewtonFactor
from nnclib.linalg._ratio import ratio_test, snap_to_bound
from nnclib.linalg._sparse import SparseRows, SparseVector
from nnclib.linalg._truncated_newton import truncated_newton

__all__ = [
    "Factorization",
    "QuasiNewtonFactor",
    "SparseLDL",
    "SparseRows",
    "SparseVector",
    "WorkingBasis",
    "add_matrices",
    "copy_rows",
    "fit_step",
    "is_symmetric",
    "largest_magnitude",
    "line_search",
    "minimum_degree",
    "ratio_test",
    "require_finite",
    "row_maxima",
    "snap_to_bound",
    "stack_rows",
    "symmetric_part",
    "truncated_newton",
    "typical_magnitude",
]
