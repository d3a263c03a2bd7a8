"""Every traced operation, as a function of six numbers between 0.1 and 0.9."""

import functools
import operator

import numpy as np
import scipy.sparse as sp
from numpy import zeros
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial
from scipy import special

RANDOM = np.random.default_rng(0)
C = RANDOM.uniform(0.5, 2, 6)
M = RANDOM.normal(size=(4, 6)) * (RANDOM.random((4, 6)) < 0.6)
T = RANDOM.normal(size=(2, 3, 2))
BINS = np.array([2, 0, 2, 3, 0, 2])


def grid(x):
    return x.reshape(2, 3)


def assigned(x):
    y = x.copy()
    y[0], y[[2, 3]], y[4:] = 1.5, x[:2] * x[4:], x[0]
    y[1:3] += x[3:5]
    y[C > 1] *= x[1]
    return y


def through_views(x):
    y = 2 * x
    view = y.reshape(2, 3).T
    view[1] **= 3
    y[::2] /= x[1::2]
    first = y[0]
    first += 1
    return y * first


def masked(x):
    y = x * x
    y[x > 0.5] = 2.0
    return y * x


def into_like(x):
    out, other = np.zeros_like(x), np.ones((2, 2), like=x)
    out[1:], other[0] = x[:-1] * x[1:], x[:2]
    full = np.full_like(x, 3.0) + np.ones_like(x) + np.zeros(6, like=x)
    return np.concatenate([out * full, other.ravel() ** 2])


def into_plain(x):
    out, table = np.zeros(4), np.empty((2, 2))
    for k in range(3):
        out[k] = x[k] * x[k + 1]
    table[0], table[1] = x[:2], np.ones(2)
    return np.exp(out - table.ravel()) + out.sum()


def into_imported(x):
    out = zeros(2)
    out[:] = into_plain(x)[:2]
    return out


def accumulated(x):
    total = C.copy()
    total += x**2
    total *= x
    return total


def scattered(x):
    balance = np.zeros(4)
    np.add.at(balance, BINS, x * x)
    np.subtract.at(balance, BINS[::-1], x)
    return (balance - 1) ** 2


def recursion(x):
    level = 1.0
    for each in x:
        level = np.sqrt(level + each) * 0.9
    return level


def with_out(x):
    out = np.empty_like(x)
    np.multiply(x, x[::-1], out=out)
    return np.log(x, out=out, where=C > 1)


def written_into(x):
    table = np.zeros((3, 3))
    np.fill_diagonal(table, x[:3])
    np.put(table, [1], x[3])
    np.copyto(table[2, :2], x[4:])
    return table @ table.view()


def with_constants_of_its_own(x):
    weights, out = np.array([3.0, 1.0, 2.0]), 2 * np.ones(3)
    weights[0] += 1
    out[np.argsort(weights)] *= x[:3]
    out[weights > 1.5] += np.linalg.inv(np.diag(weights))[0, 0] * x[4:]
    return (sp.diags(weights) @ out) ** 2 if weights[0] > 1 else x


class Model:
    def __call__(self, x):
        return self.rows(np.asarray(x, dtype=float)) ** 2

    def rows(self, x):
        out = np.zeros(2)
        out[0] = x @ x
        return np.r_[out, x[:2], 1.0]


class Plant:
    def __init__(self):
        self.model = Model()

    def output(self, x):
        assert isinstance(self.model, Model)
        return self.model(x) + self.model.rows(x)


PLANT = Plant()
UNARY = (
    "negative positive square sqrt cbrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan "
    "arcsin arccos arctan sinh cosh tanh arcsinh arctanh deg2rad rad2deg radians degrees conjugate"
)
SIGNED = "absolute fabs sign floor ceil cbrt"
BINARY = (
    "add subtract multiply divide power float_power hypot arctan2 logaddexp logaddexp2 maximum "
    "minimum fmax fmin copysign heaviside greater greater_equal less less_equal equal not_equal "
    "logical_and logical_or logical_xor"
)
SPARSE = sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix
REDUCING = "sum mean prod max min var std average cumsum cumprod"


def unary(function, scale=1.0, shift=0.0):
    return lambda x: function(scale * x * x[::-1] + shift) * x


def binary(function):
    return lambda x: np.concatenate(
        [function(a, b) * x[:3] for a, b in ((x[:3], x[3:]), (x[:3], C[:3] / 2), (0.5, x[3:]))]
    )


def reducing(function):
    return lambda x: np.hstack([np.ravel(function(grid(x) ** 2, axis)) for axis in (None, 0, -1)])


def sparse(a):
    return lambda x: np.hstack([(a @ x) ** 2, x[:4] @ a * x, a.dot(x**2)])


def into_plain_views(x):
    total, product = np.zeros(6), np.empty(6)
    half = total[:3]
    half += x[:3] ** 2
    np.multiply(x, x[::-1], out=product)
    return total + product


def into_copies_of_data(x, base=C):
    balance, scaled = base.copy(), -2 * C
    balance[:2] -= x[:2] ** 2
    scaled[3] = x[0] * x[1]
    return M @ (balance * scaled)


IDIOMS = {
    **{name: unary(getattr(np, name)) for name in UNARY.split()},
    **{f"signed {name}": unary(getattr(np, name), 4.0, -1.0) for name in SIGNED.split()},
    **{n: unary(getattr(special, n)) for n in ("expit", "logit", "erf", "erfc", "ndtr", "entr")},
    **{name: binary(getattr(np, name)) for name in BINARY.split()},
    **{name: binary(getattr(special, name)) for name in ("xlogy", "rel_entr", "kl_div")},
    **{name: reducing(getattr(np, name)) for name in REDUCING.split()},
    "arccosh": unary(np.arccosh, shift=1.5),
    "quadrants": lambda x: np.arctan2(x[:3] - 0.5, x[3:] - 0.5),
    "operators": lambda x: (1 - x) / (2 + x[::-1]) * -x + 3 / x - (+x) / C + 2**x + abs(x - 0.5),
    "powers": lambda x: np.hstack([x**0, x**1, (x - 1) ** 3, x**-2, x**C, x ** np.arange(6)]),
    "pipes": lambda x: np.sum(C * np.abs(x - 0.5) ** 2.852),
    "where": lambda x: np.where((x > 0.3) & ~(x >= 0.7) | (x[::-1] < 0.2), x**3, np.sin(x[0] * x)),
    "fixed where": lambda x: np.where(C > 1, x**2, 1.0) * np.where(C < 1.5, 2, x),
    "guarded log": lambda x: np.where(x > 0.5, np.log(x - 0.5) * np.sqrt(x - 0.5), x * x),
    "flags": lambda x: ((x > 0.5) + (x > 0.3)) * x**2 + (x > 0.5).astype(float) + (x < 0.4).sum(),
    "clip": lambda x: np.clip(x, 0.3, 0.6) * x + x.clip(None, x[::-1]) ** 2 + np.clip(x, 0, np.inf),
    "select": lambda x: np.select([x < 0.3, x < 0.6], [x**2, x**3], 1.0),
    "interp": lambda x: np.interp(x, [0.2, 0.4, 0.7, 0.8], [1, 3, 2, 4]) * x,
    "indexing": lambda x: x[BINS] * x[::-1] * x[-1] + x[C > 1].sum() * grid(x)[1, ..., None, 2],
    "assignment": assigned,
    "views": through_views,
    "mask": masked,
    "like": into_like,
    "np.zeros": into_plain,
    "imported zeros": into_imported,
    "+=": accumulated,
    "add.at": scattered,
    "recursion": recursion,
    "out": with_out,
    "object": Model(),
    "method": Model().rows,
    "nested objects": lambda x: 2 * PLANT.output(x),
    "partial": functools.partial(lambda k, x: np.asarray(x)[k] ** 3, 2),
    "list": lambda x: [x[0] * x[1], 2.0, sum(v**3 for v in x), functools.reduce(operator.mul, x)],
    "np.array": lambda x: np.exp(np.array([x[0] * x[1], x[2], 1.0])) * x[:3],
    "array of rows": lambda x: np.array([x[:3], x[3:] ** 2]).prod(axis=0),
    "unpacking": lambda x: (lambda a, b: a * b[::-1] + x.tolist()[2] * x.item(1))(*grid(x)),
    "r_": lambda x: np.r_[0.0, x[:2], 1:3, x[3]] * x + np.c_[x[:3], x[3:]].ravel() ** 2,
    "reshapes": lambda x: grid(x).T.ravel() * x.reshape((3, 2), order="F").flatten() * x.flat[1],
    "axes": lambda x: np.moveaxis(np.expand_dims(grid(x), 0), 0, 2).squeeze().swapaxes(0, 1) ** 2,
    "shifts": lambda x: (
        np.roll(x, 2) * np.flip(x) * np.take(x, BINS) * np.delete(np.append(x, 1), 0)
    ),
    "repeats": lambda x: np.tile(x, 2) * np.repeat(x, 2) * np.broadcast_to(x[0], 12),
    "insert": lambda x: np.insert(x, 2, x[0]) * np.pad(x, (1, 0), constant_values=2.0),
    "pad": lambda x: np.pad(x, 1) * np.pad(x, 1, mode="edge")[::-1],
    "triangles": lambda x: np.diag(x[:2]) @ np.triu(grid(x)) + np.trace(grid(x)) * np.tril(grid(x)),
    "split": lambda x: np.prod(np.stack(np.split(x, 3)), axis=0) * np.array_split(x, 4)[0],
    "concatenate": lambda x: np.concatenate([[1.0], x[:2] * x[2:4], C, [x[5] ** 2]]),
    "stacks": lambda x: np.vstack([x[:3], C[:3]]) * np.column_stack([x[:3], x[3:]]).T,
    "meshgrid": lambda x: np.multiply(*np.meshgrid(x[:2], x[2:])) + np.atleast_2d(x[0]),
    "windows": lambda x: sliding_window_view(x, 3).prod(axis=1),
    "keepdims": lambda x: grid(x) / grid(x).sum(1, keepdims=True) - grid(x).mean(axis=(0, 1)) ** 2,
    "sum where": lambda x: np.sum(x * x, where=C > 1, initial=1.0) * x[:0].sum() + x.prod(),
    "weighted": lambda x: np.average(grid(x), axis=1, weights=C[:3]) * np.average(C, weights=x),
    "ddof": lambda x: x.std(ddof=1) + np.var(grid(x), axis=1, keepdims=True),
    "dense @": lambda x: (M @ x) ** 2 + (x**2) @ M.T + x @ np.log(x) + M.dot(x) + M.tolist() @ x,
    "matrix @": lambda x: (grid(x) @ grid(x).T @ M[:2]) ** 2,
    "batched @": lambda x: (T @ grid(x)) @ x[:3] * (x[:3] @ T).sum(),
    **{kind.__name__: sparse(kind(M)) for kind in SPARSE},
    "sparse by matrix": lambda x: np.exp(sp.csr_array(M[:, :2]) @ grid(x) @ sp.csc_array(M[:3])),
    "spmatrix *": lambda x: (sp.csr_matrix(M) * x) ** 2 + x @ sp.diags_array(C) @ x,
    "dot": lambda x: np.dot(T, x[:2]) * np.dot(x, x) * np.vdot(x, C) + np.dot(2.0, grid(x)),
    "inner": lambda x: np.inner(grid(x), grid(x)) + np.outer(x[:2], x[4:]) + np.vecdot(x, x),
    "tensordot": lambda x: np.tensordot(grid(x), T, 2) * np.tensordot(T, grid(x), ([1, 2], [1, 0])),
    "einsum": lambda x: np.hstack(
        [
            np.einsum("i,ji,j->", x, M, x[:4]),
            np.einsum("ij,ij->j", grid(x), grid(x)),
            np.einsum("...j,kj", grid(x) ** 2, grid(C)).ravel(),
            np.einsum("ii", np.outer(x, x)),
        ]
    ),
    "kron": lambda x: np.kron(grid(x), x[:2]),
    "convolve": lambda x: np.hstack(
        [np.convolve(x**2, x[:4], m) for m in ("full", "same", "valid")]
    ),
    "ufunc methods": lambda x: np.hstack(
        [
            np.add.reduce(grid(x)) * np.multiply.reduce(grid(x)) * np.maximum.reduce(grid(x)),
            np.add.accumulate(x) * np.multiply.accumulate(x) * np.minimum.reduce(x),
            np.add.reduceat(x * x, [0, 2, 2, 5]),
            (np.subtract.outer(x, C[:2]) * np.add.outer(C, x[:2])).ravel(),
            np.multiply.outer(x[:2], x[2:]).ravel(),
        ]
    ),
    "diff": lambda x: np.hstack(
        [np.diff(x**2), np.diff(x, 2) ** 2, np.diff(x, prepend=0, append=x[0]) ** 2, np.ediff1d(x)]
    ),
    "diff along": lambda x: np.diff(grid(x) ** 3, axis=0, prepend=1.0),
    "trapezoid": lambda x: np.trapezoid(x**2, x[::-1]) + np.trapezoid(grid(x) ** 2, dx=0.5, axis=0),
    "bincount": lambda x: np.bincount(BINS, x * x, 5) * np.bincount(BINS, weights=x)[2],
    "vander": lambda x: np.vander(x, 4) @ C[:4] * np.vander(x[:2], increasing=True).sum(),
    "polyval": lambda x: np.polyval(C[:4], x) + np.polyval(x[:3], C) + np.poly1d(C[:3])(x),
    "polynomial": lambda x: polynomial.polyval(x, C[:3]) * polynomial.Polynomial(C[:3])(x),
    "polyval2d": lambda x: polynomial.polyval2d(x[:3], x[3:], M[:3, :4]),
    "norm": lambda x: [np.linalg.norm(x - 0.5, order) for order in (None, 1, 2, 3, np.inf)],
    "norm along": lambda x: np.linalg.norm(grid(x), axis=0) * np.linalg.norm(grid(x), "fro"),
    "vector_norm": lambda x: np.linalg.vector_norm(grid(x), ord=4),
    "written into": written_into,
    "own constants": with_constants_of_its_own,
    "block": lambda x: np.block([[grid(x)], [x[:2] ** 2, 1.0]]) * np.choose([0, 1, 0], [x[:3], 2]),
    "piecewise": lambda x: np.piecewise(x, [x < 0.6, x < 0.3], [np.sin, 2.0, lambda t: t**3]) * x,
    "gradient": lambda x: np.gradient(x**2, 0.5) * np.gradient(grid(x), axis=1).ravel(),
    "linspace": lambda x: np.linspace(x[0], x[1] ** 2, 4) * np.ptp(x),
    "solve": lambda x: np.linalg.solve(M @ M.T, x[:4]) ** 2 * np.linalg.multi_dot([M, M.T, x[2:]]),
    "along an axis": lambda x: np.apply_along_axis(lambda row: row @ row, 1, grid(x)),
    "any and all": lambda x: np.any(x > 0.8) * x**2 + np.all(grid(x) > 0.3, axis=1).sum() * x,
    "remainders": lambda x: (5 * x) % (1 + x[::-1]) * x + 5 * x // 2,
    "logsumexp": lambda x: special.logsumexp(9 * x) * special.softmax(grid(x), axis=1),
    "squared norm": lambda x: np.linalg.norm(M @ x - 1) ** 2 * np.sqrt(np.sqrt(x) ** 2) ** 2,
    "lists of scalars": lambda x: np.mean([x[0] ** 2, x[1]]) * np.log([np.max([x[2], x[3]]), 2.0]),
    "masked mean": lambda x: np.mean(grid(x) ** 2, 1, where=[True, False, True], out=None),
    "truncation": lambda x: np.trunc(9 * x - 4) * x + np.fmod(9 * x - 4, 1 + x[::-1]) * x,
    "losses": lambda x: special.huber(0.2, x - 0.5) * special.pseudo_huber(x[::-1], x),
    "more logarithms": lambda x: special.xlog1py(x, x) * special.log_expit(x) * special.exp10(x),
    "array API": lambda x: np.linalg.matmul(np.matrix_transpose(grid(x)), x[:2]),
    "into plain views": into_plain_views,
    "into data": into_copies_of_data,
    "constant": lambda x: np.array([1.0, 2.0]),
}
