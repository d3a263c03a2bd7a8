"""The DC grid: Kirchhoff's voltage law as side rows on short loops.

A line with flow ``f`` from one bus to another obeys ``angle[from] - angle[to] = reactance * f +
shift``. Angles exist exactly when these drops add up to zero round every loop, so the models
keep the flows as arcs and have no angle variables.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Step = tuple[int, int, int]
"""The bus that a step reaches, the line that it takes, and +1 if it runs along that line."""


class LoopLaw(NamedTuple):
    """The rows ``matrix @ flow = rhs``, and a line of each loop by which to name it."""

    matrix: sp.csr_array
    rhs: NDArray[np.float64]
    closing_line: NDArray[np.int64]


class Grid:
    """Buses ``0 .. n_buses - 1`` and the lines between them: any multigraph.

    ``island`` numbers each bus's connected part. ``loops`` has one row for each of the
    ``lines - buses + islands`` independent loops, with +1 or -1 for the lines on it.

    The lines join the grid in breadth-first order. One that closes a loop takes the shortest
    way back over those before it, so loops are short (which keeps the working basis sparse) and
    independent (each has a line that no earlier one has).

    >>> grid = Grid(3, from_bus=[0, 1, 0], to_bus=[1, 2, 2])
    >>> grid.loop_law(reactance=[0.1, 0.2, 0.4]).matrix.toarray()
    array([[-0.25, -0.5 ,  1.  ]])
    """

    def __init__(self, n_buses: int, from_bus: ArrayLike, to_bus: ArrayLike) -> None:
        ends = np.array([from_bus, to_bus], dtype=np.int64).reshape(2, -1)
        if ends.size and not 0 <= ends.min() <= ends.max() < n_buses:
            raise ValueError(f"a line ends outside the buses 0 to {n_buses - 1}")
        self.n_buses, self.n_lines = n_buses, ends.shape[1]
        steps: list[list[Step]] = [[] for _ in range(n_buses)]
        for line, (start, end) in enumerate(ends.T.tolist()):
            steps[start].append((end, line, 1))
            if start != end:
                steps[end].append((start, line, -1))
        self.island = np.full(n_buses, -1)
        self._forest = self._span(steps)
        self.loops, self._closing_line = self._close_loops(steps)

    def _span(self, steps: list[list[Step]]) -> list[tuple[int, Step]]:
        """Each bus's parent (-1 at a root) and the step from it, in breadth-first order."""
        island, n_islands = [-1] * self.n_buses, 0
        forest: list[tuple[int, Step]] = []
        for root in range(self.n_buses):
            if island[root] >= 0:
                continue
            island[root] = n_islands
            forest.append((-1, (root, -1, 0)))
            queue = deque([root])
            while queue:
                bus = queue.popleft()
                for step in steps[bus]:
                    if island[step[0]] < 0:
                        island[step[0]] = n_islands
                        forest.append((bus, step))
                        queue.append(step[0])
            n_islands += 1
        self.island[:] = island
        return forest

    def _close_loops(self, steps: list[list[Step]]) -> tuple[sp.csr_array, NDArray[np.int64]]:
        joined: list[list[Step]] = [[] for _ in steps]
        reached = [False] * self.n_buses
        lines: list[int] = []
        signs: list[int] = []
        starts = [0]
        for _, (bus, _, _) in self._forest:
            reached[bus] = True
            for other, line, sign in steps[bus]:
                if not reached[other]:
                    continue
                if other == bus or joined[bus]:
                    for each, way in (line, sign), *_shortest_path(joined, other, bus):
                        lines.append(each)
                        signs.append(way * sign)
                    starts.append(len(lines))
                if other != bus:
                    joined[bus].append((other, line, sign))
                    joined[other].append((bus, line, -sign))
        columns = np.array(lines, dtype=np.int64)
        closing_line = columns[starts[:-1]]
        shape = len(starts) - 1, self.n_lines
        loops = sp.csr_array((np.array(signs, dtype=float), columns, starts), shape)
        loops.sort_indices()
        return loops, closing_line

    def loop_law(self, reactance: ArrayLike, shift: ArrayLike = 0.0) -> LoopLaw:
        """One equation a loop, scaled so that its largest coefficient is 1 in size.

        Reactances may be zero or negative. ``shift`` is in the unit of ``reactance * flow``. A
        loop with no reactance at all gives an empty row.
        """
        reactance, shift = self._by_line(reactance), self._by_line(shift)
        matrix = self.loops.copy()
        matrix.data *= reactance[matrix.indices]
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        largest[largest == 0] = 1.0
        matrix.data /= np.repeat(largest, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return LoopLaw(matrix, -(self.loops @ shift) / largest, self._closing_line)

    def angles(self, drop: ArrayLike) -> NDArray[np.float64]:
        """Bus angles from each line's ``angle[from] - angle[to]``; 0 at an island's first bus."""
        drops = self._by_line(drop).tolist()
        angle = [0.0] * self.n_buses
        for parent, (bus, line, sign) in self._forest:
            if parent >= 0:
                angle[bus] = angle[parent] - sign * drops[line]
        return np.array(angle)

    def _by_line(self, values: ArrayLike) -> NDArray[np.float64]:
        return np.broadcast_to(np.asarray(values, dtype=float), self.n_lines)


def _shortest_path(steps: list[list[Step]], start: int, end: int) -> list[tuple[int, int]]:
    """The lines and signs of a fewest-line path, in no order, searching from both ends."""
    if start == end:
        return []
    trees: tuple[dict[int, Step | None], ...] = {start: None}, {end: None}
    fronts = [[start], [end]]
    while True:
        side = int(len(fronts[1]) < len(fronts[0]))
        tree, opposite, front = trees[side], trees[1 - side], []
        for bus in fronts[side]:
            for other, line, sign in steps[bus]:
                if other not in tree:
                    tree[other] = bus, line, sign
                    if other in opposite:
                        return _trace(trees[0], other, 1) + _trace(trees[1], other, -1)
                    front.append(other)
        fronts[side] = front


def _trace(tree: dict[int, Step | None], bus: int, way: int) -> list[tuple[int, int]]:
    path = []
    while (step := tree[bus]) is not None:
        bus, line, sign = step
        path.append((line, way * sign))
    return path
