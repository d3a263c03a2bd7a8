"""Minimum-cost flow problems in the DIMACS format."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nnclib.io._lines import Rows, error_at, naming_lines, quoted, read_count, read_plain
from nnclib.io._text import InputError, StrPath, write_atomically
from nnclib.models._rows import Floats, Ints, Names, is_first, require
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Problem, Quadratic

# Nodes that no line mentions are legal, but more than this many is a mistake in the header.
MAX_UNUSED_NODES = 1_000_000
NO_LIMIT = -1
"""As the capacity of an arc whose lower bound is 0 or more."""


def read_dimacs(path: StrPath) -> Problem:
    """Read a ``p min`` file. Its node 1 is node 0, and the arcs keep their order.

    Any number may be fractional or negative. A capacity of ``inf``, or of -1 over a lower bound
    of 0 or more, means no limit. A sixth number q on an arc adds ``q * flow**2 / 2`` to its cost.
    Raises ``InputError``, with the line, for a bad file.
    """
    n_nodes, nodes, arcs = _split(path)
    node, amount = nodes.numbers("node supply").T
    start, end, lower, upper, cost, curvature = _arc_columns(arcs)
    upper = np.where((upper == NO_LIMIT) & (lower >= 0), np.inf, upper)
    supply = np.zeros(n_nodes)
    with naming_lines({"node": nodes, "arc": arcs}):
        supply[_positions("node", node, n_nodes)] = amount
        require("node", is_first(node), "{} already has a supply", node)
        require("node", np.isfinite(amount), "the supply is {}, but must be finite", amount)
        tail, head = _positions("arc", start, n_nodes), _positions("arc", end, n_nodes)
        require("arc", np.isfinite(cost), "the cost is {}, but must be finite", cost)
        is_convex = (curvature >= 0) & (curvature < np.inf)
        require("arc", is_convex, "the quadratic cost {} must be finite, 0 or more", curvature)
        is_usable = (lower < np.inf) & (upper > -np.inf)
        require("arc", is_usable, "the bounds {} and {} allow no flow", lower, upper)
        require("arc", lower <= upper, "the lower bound {} is above the capacity {}", lower, upper)
    node_names = Names(n_nodes, lambda node: f"node {node + 1}")
    arc_names = Names(len(tail), lambda a: f"arc {a + 1} from node {tail[a] + 1} to {head[a] + 1}")
    network = Network(tail, head, supply, lower, upper, node_names, arc_names)
    return Problem(network, Quadratic(cost, curvature if curvature.any() else None))


def _arc_columns(arcs: Rows) -> list[Floats]:
    """Six columns, of which the last, MCFClass's quadratic cost, is 0 where an arc has none."""
    columns = "from to lower capacity cost"
    if arcs.texts and len(arcs.texts[0].split()) == 5:
        with suppress(InputError):  # the usual file, read without looking at each line
            return [*arcs.numbers(columns).T, np.zeros(len(arcs.texts))]
    sizes = [len(text.split()) for text in arcs.texts]
    if max(sizes, default=0) <= 5:
        return [*arcs.numbers(columns).T, np.zeros(len(sizes))]
    texts = [text + " 0" * (size == 5) for text, size in zip(arcs.texts, sizes, strict=True)]
    return [*replace(arcs, texts=texts).numbers(columns + " quadratic").T]


def _split(path: StrPath) -> tuple[int, Rows, Rows]:
    """The number of nodes, and the node and arc lines, checked against the problem line."""
    tables = {"n": Rows(path), "a": Rows(path)}
    header = n_nodes = n_arcs = line = 0
    for line, text in enumerate((content := read_plain(path)).rstrip().split("\n"), 1):
        text = text.strip()
        kind = text[:1].lower()
        if kind in tables and header and not text[1:2].strip():
            tables[kind].add(line, text[2:])
        elif kind == "p" and not header:
            header, (n_nodes, n_arcs) = line, _sizes(path, line, text)
        elif kind not in ("", "c"):
            wanted = "a line starting with n, a or c" if header else "'p min NODES ARCS' first"
            raise error_at(path, line, f"expected {wanted}, but found {quoted(text)}")
    if not header:
        raise InputError(f"{path}: there is no problem line, 'p min NODES ARCS'")
    nodes, arcs = tables.values()
    if (found := len(arcs.lines)) > n_arcs:
        cause = f"more arcs than the {n_arcs} that line {header} declares"
        raise error_at(path, arcs.lines[n_arcs], cause)
    if found < n_arcs:
        cause = f"the file ends after {found} of the {n_arcs} arcs that line {header} declares"
        raise error_at(path, line, cause)
    is_last_line_open = arcs.lines[-1:] == [line] and not content.rstrip(" \t").endswith("\n")
    sizes = (len(text.split()) for text in reversed(arcs.texts))
    if is_last_line_open and found > 1 and next(sizes) == 5 and all(size == 6 for size in sizes):
        raise error_at(path, line, "only this arc has no quadratic cost; is the file cut short?")
    if n_nodes > MAX_UNUSED_NODES + 2 * n_arcs + len(nodes.lines):
        raise error_at(path, header, f"{n_nodes:,} nodes is far more than {n_arcs} arcs can join")
    return n_nodes, nodes, arcs


def _sizes(path: StrPath, line: int, text: str) -> tuple[int, int]:
    words = text.lower().split()
    if len(words) != 4 or words[:2] != ["p", "min"]:
        cause = f"expected a minimum-cost flow, 'p min NODES ARCS', but found {quoted(text)}"
        raise error_at(path, line, cause)
    n_nodes = read_count(path, line, words[2], "the number of nodes")
    return n_nodes, read_count(path, line, words[3], "the number of arcs")


def _positions(table: str, ids: Floats, n_nodes: int) -> Ints:
    is_node = (ids >= 1) & (ids <= n_nodes) & (ids == np.floor(ids))
    require(table, is_node, f"{{}} is not one of the nodes 1 to {n_nodes}", ids)
    return ids.astype(np.int64) - 1


def write_dimacs(problem: Problem, path: StrPath) -> None:
    """Write a linear problem without side constraints, with every digit, atomically.

    If arcs touch the outside, it becomes one more node, whose supply balances the others.
    """
    network, objective = problem.network, problem.objective
    if problem.constraints:
        raise ValueError("the DIMACS format cannot hold side constraints")
    if not isinstance(objective, Quadratic) or objective.hessian is not None or objective.constant:
        raise ValueError("the DIMACS format holds only a linear cost with no constant")
    supply, ends = network.supply.tolist(), np.array([network.tail, network.head])
    if (ends == OUTSIDE).any():
        ends[ends == OUTSIDE] = len(supply)
        supply.append(-math.fsum(supply))
    upper = np.where((network.upper == np.inf) & (network.lower >= 0), NO_LIMIT, network.upper)
    arcs = np.vstack([ends + 1, network.lower, upper, objective.cost]).T.tolist()
    lines = [f"p min {len(supply)} {network.n_arcs}"]
    lines += [f"n {node} {_spell(amount)}" for node, amount in enumerate(supply, 1) if amount]
    lines += ["a " + " ".join(map(_spell, arc)) for arc in arcs]
    write_atomically(path, "\n".join(lines) + "\n")


def _spell(value: float) -> str:
    """Whole numbers without a point, since most readers of the format take nothing else."""
    return str(int(value)) if value.is_integer() and abs(value) < 2**63 else repr(value)
