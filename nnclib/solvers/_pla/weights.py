"""The norm in which PLA measures the nonlinear rows' violation."""

import numpy as np

from nnclib.linalg import typical_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP

# A row that is all but flat at the start is off by at most this many typical flows there.
LARGEST_VIOLATION = 10.0


class RowWeights:
    """Each row counts in typical flows, at the steepest that it has been.

    So the ``values`` only fall, and a point inside the funnel stays inside.
    """

    def __init__(self, qp: ActiveSetQP, first: Point) -> None:
        self._workspace, self._flow_size = qp.workspace, qp.workspace.flow_size
        self.values = LARGEST_VIOLATION / np.abs(first.violation)
        self.follow_rows()

    def follow_rows(self) -> None:
        """Take in the slopes of the latest linearisation."""
        self.values = np.minimum(self.values, self._workspace.row_scale / self._flow_size)

    def level(self, point: Point) -> None:
        """If most violated rows are further off than any may be, take a larger typical flow.

        Otherwise the rows that hold outweigh them so far that no step can be taken.
        """
        distance = typical_magnitude(point.violation * self._workspace.row_scale)
        self._flow_size = max(self._flow_size, distance / LARGEST_VIOLATION)
        self.follow_rows()

    def violation(self, point: Point) -> float:
        """The weighted Euclidean norm of the violations."""
        weighted = self.values * point.violation
        return float(np.sqrt(weighted @ weighted))
