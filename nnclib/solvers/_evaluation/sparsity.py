"""Finding which inputs each output of a black box depends on, in far fewer calls than inputs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import IntsOut, kernel
from nnclib._runs import runs, starts

# Each round of the search cuts every block of columns into this many.
BRANCHES = 4
# The probes' results are tabulated this many numbers at a time.
TABLE_SIZE = 1 << 20


class Pattern:
    """A sparsity pattern in row order, and groups of its columns that share no row.

    One difference gives all the columns of a group (Curtis, Powell and Reid, 1974). An empty
    column is in group -1.
    """

    def __init__(self, row: Any, column: Any, shape: tuple[int, int]) -> None:
        keys = np.sort(np.asarray(row, np.int64) * shape[1] + column)
        self.shape = shape
        self.row, self.column = np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(shape[1], 1))
        lengths, heights = (
            np.bincount(places, minlength=size)
            for places, size in zip((self.row, self.column), shape, strict=True)
        )
        self.start, self.n_columns_used = starts(lengths), int(np.count_nonzero(heights))
        self.group = np.full(shape[1], -1)
        if 2 * lengths.max(initial=0) > self.n_columns_used:  # grouping could save little
            self.group[heights > 0] = np.arange(self.n_columns_used)
        else:
            rows = starts(heights), self.row[np.argsort(self.column, kind="stable")]
            _group_columns(self.start, self.column, *rows, self.group, np.full(shape[1], -1))
        self.n_groups = int(self.group.max(initial=-1)) + 1
        self.members = _split(self.group + 1, self.n_groups + 1)[1:]
        self._by_group = np.argsort(self.group[self.column], kind="stable")
        self._group_start = starts(np.bincount(self.group[self.column], minlength=self.n_groups))

    def __len__(self) -> int:
        return len(self.row)

    def __or__(self, other: "Pattern") -> "Pattern":
        row, column = np.append(self.row, other.row), np.append(self.column, other.column)
        return Pattern(row, column, self.shape)

    def gather(self, probe: Callable[[Ints], Any], groups: Ints, out: Floats) -> bool:
        """Set each entry of these groups to its row of ``probe(the group's columns)``.

        Return whether some probe was nonzero outside the pattern.
        """
        is_outside, batch = False, max(TABLE_SIZE // max(self.shape[0], 1), 1)
        for at in range(0, len(groups), batch):
            some = groups[at : at + batch]
            table = np.array([probe(self.members[group]) for group in some.tolist()])
            counts = self._group_start[some + 1] - self._group_start[some]
            entries = self._by_group[runs(self._group_start[some], counts)]
            out[entries] = found = table[np.repeat(np.arange(len(some)), counts), self.row[entries]]
            is_outside |= bool(np.count_nonzero(table) > np.count_nonzero(found))
        return is_outside

    def confirmed(self, changes: Callable[[Ints], Flags]) -> "Pattern":
        """The entries whose row changes when their column does, in one probe a group."""
        self.gather(changes, np.arange(self.n_groups), hit := np.empty(len(self)))
        return Pattern(self.row[hit > 0], self.column[hit > 0], self.shape)

    def products(self) -> "Pattern":
        """The pattern of J'J, which holds that of every row's Hessian."""
        counts = np.diff(self.start)[self.row]
        partners = self.column[runs(self.start[self.row], counts)]
        return Pattern(np.repeat(self.column, counts), partners, (self.shape[1],) * 2)


def find_pattern(
    changes: Callable[[Ints], Flags],
    columns: Ints,
    shape: tuple[int, int],
    check_size: Callable[[int], None] = lambda _: None,
) -> Pattern:
    """The pattern in ``columns``, where ``changes(some)`` flags the rows that moving them changes.

    It is found for wide blocks of columns, then for ever narrower ones. Blocks that share no row
    are probed together, so sparse rows take O(log n) probes. ``check_size`` hears of each round's
    number of entries.
    """
    width = BRANCHES
    while width < len(columns):
        width *= BRANCHES
    row, block = np.arange(shape[0]), np.zeros(shape[0], np.int64)
    while width > 1:
        coarse = Pattern(row, block, (shape[0], len(columns) // width + 1))
        width //= BRANCHES
        hit = np.zeros((BRANCHES, len(coarse)))
        for branch in range(BRANCHES):

            def probe(blocks: Ints, branch: int = branch, width: int = width) -> Any:
                places = ((blocks * BRANCHES + branch)[:, None] * width + np.arange(width)).ravel()
                places = places[places < len(columns)]
                return changes(columns[places]) if len(places) else np.zeros(shape[0], bool)

            coarse.gather(probe, np.arange(coarse.n_groups), hit[branch])
        branches, entries = np.nonzero(hit)
        row, block = coarse.row[entries], coarse.column[entries] * BRANCHES + branches
        check_size(len(row))
    return Pattern(row, columns[block], shape)


def _split(label: Ints, n_labels: int) -> list[Ints]:
    """The places of each label."""
    order, start = np.argsort(label, kind="stable"), starts(np.bincount(label, minlength=n_labels))
    return [order[start[k] : start[k + 1]] for k in range(n_labels)]


@kernel
def _group_columns(
    row_start: Ints, columns: Ints, column_start: Ints, rows: Ints, group: IntsOut, taken: IntsOut
) -> None:
    """Give each column the first group that none of its rows has, in O(sum of row lengths^2)."""
    for column in range(len(group)):
        for at in range(column_start[column], column_start[column + 1]):
            for entry in range(row_start[rows[at]], row_start[rows[at] + 1]):
                if columns[entry] >= column:
                    break
                taken[group[columns[entry]]] = column
        if column_start[column] < column_start[column + 1]:
            free = 0
            while taken[free] == column:
                free += 1
            group[column] = free
