"""The kernels that walk an expression graph. Each costs O(edges) unless it says otherwise.

Node ``k`` applies ``op[k]`` to the earlier nodes ``child[start[k]:start[k + 1]]``, and an edge's
``slope`` is the derivative of the node in that child. The nodes before ``first`` are inputs.
"""

import math

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FlagsOut, FloatsOut, IntsOut, inline_kernel, kernel

# A linear node is its parameter plus its weighted children. With no child, it is a constant.
INPUT, LINEAR, ABS = range(3)
# These have curvature. The parameter of a power is its exponent.
PRODUCT, POWER, EXP, EXPM1, LOG, LOG1P, LOGISTIC, ERF = range(3, 11)
SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH = range(11, 23)
# These are switches: an edge with slope 0 is cut, so that a NaN beyond it does no harm. A step is
# 1 above zero, 0 below, and its parameter at zero. Select's children are a step, then and else.
SELECT, STEP, FLOOR = range(23, 26)


@inline_kernel
def _power(a: float, exponent: float) -> tuple[float, float, float]:
    if exponent == 2.0:
        return a * a, 2.0 * a, 2.0
    value = 1.0 / a if exponent == -1.0 else a**exponent
    if abs(a) > 1e-30:
        slope = exponent * value / a
        return value, slope, (exponent - 1.0) * slope / a
    bend = exponent * (exponent - 1.0) * a ** (exponent - 2.0)
    return value, exponent * a ** (exponent - 1.0), bend


@inline_kernel
def _elementary(op: int, a: float) -> tuple[float, float, float]:
    """A function of one argument, and its first two derivatives."""
    if op in (EXP, EXPM1):
        growth = math.exp(a)
        return growth if op == EXP else math.expm1(a), growth, growth
    if op in (LOG, LOG1P):
        slope = 1.0 / (a if op == LOG else 1.0 + a)
        return math.log(a) if op == LOG else math.log1p(a), slope, -slope * slope
    if op == LOGISTIC:
        value, rest = 1.0 / (1.0 + math.exp(-a)), 1.0 / (1.0 + math.exp(a))
        return value, value * rest, value * rest * (rest - value)
    if op == ERF:
        slope = 2.0 / math.sqrt(math.pi) * math.exp(-a * a)
        return math.erf(a), slope, -2.0 * a * slope
    if op in (SIN, COS):
        sine, cosine = math.sin(a), math.cos(a)
        return (sine, cosine, -sine) if op == SIN else (cosine, -sine, -cosine)
    if op in (SINH, COSH):
        sine, cosine = math.sinh(a), math.cosh(a)
        return (sine, cosine, sine) if op == SINH else (cosine, sine, cosine)
    if op == TAN:
        value = math.tan(a)
        return value, 1.0 + value * value, 2.0 * value * (1.0 + value * value)
    if op == TANH:
        value, slope = math.tanh(a), 1.0 / math.cosh(a) ** 2
        return value, slope, -2.0 * value * slope
    if op in (ASIN, ACOS):
        slope = (1.0 if op == ASIN else -1.0) / math.sqrt(1.0 - a * a)
        return math.asin(a) if op == ASIN else math.acos(a), slope, a * slope**3
    if op in (ASINH, ACOSH):
        slope = 1.0 / math.sqrt(a * a + (1.0 if op == ASINH else -1.0))
        return math.asinh(a) if op == ASINH else math.acosh(a), slope, -a * slope**3
    if op == ATAN:
        slope = 1.0 / (1.0 + a * a)
        return math.atan(a), slope, -2.0 * a * slope * slope
    if op == ATANH:
        slope = 1.0 / (1.0 - a * a)
        return math.atanh(a), slope, 2.0 * a * slope * slope
    return float(math.floor(a)) if abs(a) < 2.0**52 else a, 0.0, 0.0


@kernel
def evaluate(
    first: int,
    op: Ints,
    parameter: Floats,
    start: Ints,
    child: Ints,
    value: FloatsOut,
    slope: FloatsOut,
    bend: FloatsOut,
    keep_ties: bool,
) -> bool:
    """Set each node's value, slopes and second derivative. Return whether any is on a kink.

    With ``keep_ties``, a node on a kink stays on the side that the last sweep found.
    """
    is_tied = False
    for node in range(first, len(op)):
        kind, edge = op[node], start[node]
        if kind == LINEAR:
            total = parameter[node]
            for at in range(edge, start[node + 1]):
                total += slope[at] * value[child[at]]
            value[node] = total
            continue
        a = value[child[edge]]
        if kind == PRODUCT:
            b = value[child[edge + 1]]
            value[node], slope[edge], slope[edge + 1], bend[node] = a * b, b, a, 1.0
        elif kind == POWER:
            value[node], slope[edge], bend[node] = _power(a, parameter[node])
        elif kind == SELECT:
            value[node] = value[child[edge + 1 + (a == 0.0)]]
            slope[edge], slope[edge + 1], slope[edge + 2] = 0.0, a != 0.0, a == 0.0
        elif kind == ABS:
            is_tied |= a == 0.0
            value[node] = abs(a)
            if a != 0.0 or not keep_ties:
                slope[edge] = -1.0 if a < 0.0 else 1.0
        elif kind == STEP:
            is_tied |= a == 0.0
            if a != 0.0 or not keep_ties:
                value[node], slope[edge] = parameter[node] if a == 0.0 else 1.0 * (a > 0.0), 0.0
        else:
            value[node], slope[edge], bend[node] = _elementary(kind, a)
    return is_tied


@kernel
def push_forward(
    first: int, op: Ints, start: Ints, child: Ints, slope: Floats, tangent: FloatsOut
) -> None:
    """Add to each node's tangent those of its children, by the chain rule."""
    for node in range(first, len(op)):
        total = tangent[node]
        for at in range(start[node], start[node + 1]):
            if slope[at] != 0.0 or op[node] < SELECT:
                total += slope[at] * tangent[child[at]]
        tangent[node] = total


@kernel
def pull_back(
    first: int,
    op: Ints,
    start: Ints,
    child: Ints,
    slope: Floats,
    adjoint: FloatsOut,
    reached: FlagsOut,
) -> None:
    """Pass the adjoint of each reached node on to its children, which it reaches in turn."""
    for node in range(len(op) - 1, first - 1, -1):
        if reached[node]:
            for at in range(start[node], start[node + 1]):
                if slope[at] != 0.0 or op[node] < SELECT:
                    adjoint[child[at]] += slope[at] * adjoint[node]
                    reached[child[at]] = True


@kernel
def find_owners(
    op: Ints,
    start: Ints,
    child: Ints,
    weight: Floats,
    uses: IntsOut,
    owner: IntsOut,
    share: FloatsOut,
) -> None:
    """Find the linear nodes that only one linear node uses, and so can be merged into it.

    ``uses`` starts at 2 for the nodes that must stay, and at 0. A node ends with ``share`` times
    its terms in the node ``owner``: itself if it stays, or -1 if nothing needs it.
    """
    for node in range(len(op) - 1, -1, -1):
        if uses[node] == 0:
            owner[node] = -1
            continue
        if uses[node] > 1 or op[node] != LINEAR:
            owner[node], share[node] = node, 1.0
        for at in range(start[node], start[node + 1]):
            if weight[at] != 0.0:
                uses[child[at]] += 1 if op[node] == LINEAR else 2
                owner[child[at]], share[child[at]] = owner[node], share[node] * weight[at]


@kernel
def unite_rows(
    first: int,
    op: Ints,
    start: Ints,
    child: Ints,
    source_start: Ints,
    source_index: Ints,
    out_start: IntsOut,
    out_index: IntsOut,
    seen_in: IntsOut,
) -> int:
    """Give each row of ``out`` the columns of its children's rows in ``source``.

    The two may be one matrix. Return the first row that may not fit, or else the number of rows.
    It costs O(entries read).
    """
    for row in range(first, len(op)):
        place = out_start[row]
        if place + len(seen_in) > len(out_index):
            return row
        for at in range(start[row], start[row + 1] if op[row] < STEP else 0):
            for entry in range(source_start[child[at]], source_start[child[at] + 1]):
                if seen_in[source_index[entry]] != row:
                    seen_in[source_index[entry]] = row
                    out_index[place] = source_index[entry]
                    place += 1
        out_start[row + 1] = place
    return len(op)


@kernel
def combine_rows(
    first: int,
    is_cut_by_zero: Flags,
    start: Ints,
    child: Ints,
    weight: Floats,
    source_start: Ints,
    source_index: Ints,
    source_value: Floats,
    out_start: Ints,
    out_index: Ints,
    out_value: FloatsOut,
    zeros: FloatsOut,
) -> None:
    """Fill the pattern that ``unite_rows`` found with the weighted sums of the children's rows."""
    for row in range(first, len(is_cut_by_zero)):
        for at in range(start[row], start[row + 1]):
            factor = weight[at]
            if factor != 0.0 or not is_cut_by_zero[row]:
                for entry in range(source_start[child[at]], source_start[child[at] + 1]):
                    zeros[source_index[entry]] += factor * source_value[entry]
        for place in range(out_start[row], out_start[row + 1]):
            out_value[place] = zeros[out_index[place]]
            zeros[out_index[place]] = 0.0
