"""Malformed input raises a clear error, and well-formed input of any type is left as it was."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf, nan
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Options, Problem, Quadratic, WarmStart
from nnclib.solvers import ActiveSetSolver, Basis, check_derivatives

PAIR = Network([0, 0], [1, 1], [3, -3], arc_names=["road", "rail"])
COST = Quadratic([1, 2], 1)


def square(x):
    return x @ x


def solve(objective=COST, *constraints, **keywords):
    return nnclib.solve(Problem(PAIR, objective, constraints), **keywords)


def corrupt():
    matrix = sp.csr_array(np.ones((1, 2)))
    matrix.indices[1] = 10**6
    return matrix


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Network([0, 2], [1, 1], [0, 0]), r"tail\[1\] is 2, but must be .* -1 to 1"),
        (lambda: Network([0], [-2], [0]), r"head\[0\] is -2"),
        (lambda: Network([0.5], [1], [0, 0]), r"tail\[0\] is 0.5"),
        (lambda: Network([nan], [1], [0, 0]), r"tail\[0\] is nan"),
        (lambda: Network(["a"], [1], [0, 0]), "tail must hold real numbers"),
        (lambda: Network([0], [1, 1], [0, 0]), r"head has shape \(2,\)"),
        (lambda: Network([[0]], [1], [0, 0]), "one-dimensional"),
        (lambda: Network([0], [1], [inf, 0]), r"supply\[0\] is inf"),
        (lambda: Network([0], [1], [0, 0], nan), r"lower\[0\] is nan"),
        (lambda: Network([0], [1], [0, 0], upper=[None]), "upper must hold real numbers"),
        (
            lambda: Network([0], [1], [0, 0], 3, 2, arc_names=["weir"]),
            "weir: lower bound 3 is above",
        ),
        (lambda: Network([0], [1], [0, 0], inf), "no finite value"),
        (lambda: Network([0], [1], [0, 0], node_names=["a"]), "1 names for 2 nodes"),
        (lambda: Quadratic([1, nan]), r"cost\[1\] is nan"),
        (lambda: Quadratic([1j]), "real numbers"),
        (lambda: Quadratic([1, 1], np.eye(3)), r"hessian has shape \(3, 3\)"),
        (lambda: Quadratic([1, 1], [[0, inf], [0, 0]]), r"hessian\[0, 1\] is inf"),
        (lambda: solve(Quadratic([1])), "1 entries for 2 arcs"),
        (lambda: solve(COST, LinearConstraint([[1, 1, 1]], 0, 1)), "3 columns for 2 arcs"),
        (lambda: solve(COST, LinearConstraint([[1, nan]], 0, 1)), r"constraint 0\[0, 1\] is nan"),
        (
            lambda: solve(COST, LinearConstraint([[1, 1]], 2, 1)),
            "constraint 0 row 0: lower bound 2",
        ),
        (lambda: solve(COST, LinearConstraint(corrupt(), 0, 1)), "corrupt sparse matrix"),
        (lambda: solve(COST, NonlinearConstraint(square, nan, 1)), r"lb\[0\] is nan"),
        (lambda: solve(COST, NonlinearConstraint(np.sin, [0, 0, 0], 1)), r"lb has shape \(3,\)"),
        (
            lambda: solve(COST, NonlinearConstraint(np.sin, 0, 1, jac=np.cos)),
            r"jac returned shape \(1, 2\)",
        ),
        (
            lambda: solve(COST, NonlinearConstraint(lambda x: np.eye(2), 0, 1)),
            r"returned shape \(2, 2\)",
        ),
        (
            lambda: solve(COST, NonlinearConstraint(lambda x: nan, 0, 1)),
            "constraint 0 row 0 is not finite",
        ),
        (lambda: solve(Objective(np.sin)), "must return one number"),
        (lambda: solve(Objective(lambda x: None)), "must hold real numbers"),
        (lambda: solve(Objective(lambda x: nan)), "the objective is not finite"),
        (lambda: solve(Objective(square, lambda x: np.ones(3))), r"jac returned shape \(3,\)"),
        (
            lambda: solve(Objective(square, lambda x: 2 * x, lambda x: np.eye(3))),
            "hess returned shape",
        ),
        (
            lambda: solve(Objective(square, lambda x: 2 * x, hessp=lambda x, v: 1.0)),
            "hessp returned",
        ),
        (lambda: solve(x0=[1, 2, 3]), r"x0 has shape \(3,\)"),
        (lambda: solve(x0=[1, inf]), r"x0\[1\] is inf"),
        (lambda: solve(x0=[1, 2], warm_start=solve()), "not both"),
        (
            lambda: solve(COST, LinearConstraint([[1, 0]], 0, 9), warm_start=solve()),
            "another structure",
        ),
        (
            lambda: nnclib.solve(
                Problem(Network([0, 1], [1, 0], [3, -3]), COST), warm_start=solve()
            ),
            "another structure",
        ),
        (lambda: solve(warm_start=WarmStart([1, 2], Basis([True], ()))), "basis.arcs has shape"),
        (lambda: solve(tol=0), "tol is 0"),
        (lambda: solve(time_limit=nan), "time_limit is nan"),
        (lambda: solve(max_iterations=2.5), "whole number"),
        (lambda: solve(crash="fast"), "one of auto, network, barrier"),
        (lambda: solve(line_search=lambda *_: (7.0, 0.0)), "line_search returned the step 7"),
        (
            lambda: ActiveSetSolver().solve(Problem(PAIR, COST, NonlinearConstraint(square, 0, 9))),
            "only linear",
        ),
    ],
)
def test_bad_values_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Problem("network", COST), "must be a Network"),
        (lambda: Problem(PAIR, square), "must be a Quadratic or an Objective"),
        (lambda: Problem(PAIR, COST, [{"type": "eq"}]), "constraint 0 must be"),
        (lambda: Objective(square, jac=[1, 2]), "jac must be callable"),
        (lambda: nnclib.solve(PAIR), "must be a Problem"),
        (lambda: solve(warm_start=[1, 2]), "pass a plain point as x0"),
        (lambda: solve(tolerance=1e-3), "tolerance"),
        (lambda: ActiveSetSolver({"tol": 1e-3}), "must be an Options"),
    ],
)
def test_bad_types_are_named(call, cause):
    with pytest.raises(TypeError, match=cause):
        call()


def test_checked_data_cannot_be_changed_afterwards():
    with pytest.raises(AttributeError, match="build a new one"):
        PAIR.tail = np.array([9, 9])
    with pytest.raises(ValueError, match="read-only"):
        PAIR.tail[0] = 9
    problem = Problem(PAIR, COST, [row := LinearConstraint([[1, 0]], 0, 9)])
    row.A = np.ones((1, 50))
    with pytest.raises(ValueError, match="50 columns"):
        nnclib.solve(problem)


@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, MemoryError, StopIteration])
@pytest.mark.parametrize("calls", [0, 3])
@pytest.mark.parametrize("crash", ["network", "barrier"])
def test_the_users_own_exceptions_pass_through(kind, calls, crash):
    error, count = kind("mine"), iter(range(999))

    def gradient(x):
        if next(count) == calls:
            raise error
        return 4 * x**3

    with pytest.raises(kind) as caught:
        solve(Objective(lambda x: (x**4).sum(), gradient), crash=crash)
    assert caught.value is error


def test_a_stop_iteration_passes_through_every_stage_of_the_barrier():
    def solve_failing_at(call):
        count = iter(range(call))
        objective = Objective(lambda x: (x**4).sum(), lambda x: 4 * x**3 + 0 * next(count))
        return solve(objective, crash="barrier")

    for call in range(solve_failing_at(999).evaluations.jac):
        with pytest.raises(StopIteration):
            solve_failing_at(call)


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        list,
        read_only,
        lambda v: np.array(v, np.int16),
        lambda v: np.array(v, np.float32),
        lambda v: np.array(v, ">f8"),
        lambda v: np.repeat(np.array(v, float), 2, axis=-1)[..., ::2],
    ],
)
def test_any_array_works_and_none_is_changed(form):
    given = (
        [0, 0],
        [1, 1],
        [3, -3],
        [0, 0],
        [9, 9],
        [1, 2],
        [[2, 0], [0, 2]],
        [[1, -1]],
        [0],
        [5, 5],
    )
    tail, head, supply, lower, upper, cost, hessian, side, bound, x0 = arrays = [
        form(v) for v in given
    ]
    network = Network(tail, head, supply, lower, upper)
    problem = Problem(network, Quadratic(cost, hessian), LinearConstraint(side, bound, bound))
    assert nnclib.solve(problem, x0=x0).fun == pytest.approx(9)
    assert all(np.array_equal(*pair) for pair in zip(arrays, given, strict=True))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_any_sparse_format_works(form):
    def matrix(rows):
        return sp.coo_matrix(np.array(rows, np.float32)).asformat(form)

    row = NonlinearConstraint(
        square, 0, 5, lambda x: matrix([2 * x]), lambda x, v: matrix(2 * v * np.eye(2))
    )
    result = solve(
        Quadratic([0, 9], matrix(np.eye(2))), LinearConstraint(matrix([[1, 0]]), 0, 9), row
    )
    np.testing.assert_allclose(result.x, [2, 1], rtol=1e-6)


def test_functions_may_scribble_on_their_argument_and_reuse_their_output():
    buffer = np.empty(2)

    def gradient(x):
        buffer[:], x[:] = 4 * x**3, nan
        return buffer

    np.testing.assert_allclose(solve(Objective(lambda x: (x**4).sum(), gradient)).x, 1.5, rtol=1e-5)


def test_options_cannot_change():
    with pytest.raises(AttributeError):
        Options().tol = 1


def cubic_problem(slip=(0, 0, 0, 0)):
    objective = Objective(
        lambda x: x[0] ** 2 * x[1],
        lambda x: [2 * x[0] * x[1], x[0] ** 2 + slip[0]],
        lambda x: [[2 * x[1], 2 * x[0] * (1 - slip[1])], [2 * x[0], 0]],
    )
    rows = NonlinearConstraint(
        lambda x: x**3,
        0,
        9,
        lambda x: [[3 * x[0] ** 2, 0], [slip[2], 3 * x[1] ** 2]],
        lambda x, v: np.diag(6 * x * v + [0, slip[3]]),
    )
    return Problem(
        PAIR, objective, [LinearConstraint([[1, 0]], 0, 9), rows], [None, ["dust", "smoke"]]
    )


@pytest.mark.parametrize("x", [[1, 2], [0, 3]])
def test_right_derivatives_pass(x):
    assert check_derivatives(cubic_problem(), x) == []


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ((0.01, 0, 0, 0), "objective: jac[1] (rail) is 1.01, but differences give 1"),
        ((0, 1, 0, 0), "objective: hess[0, 1] (road; rail) is 0, but differences give 2"),
        ((0, 0, 0.5, 0), "constraint 1: jac[1, 0] (smoke; road) is 0.5, but differences give 0"),
        ((0, 0, 0, 1), "constraint 1: hess[1, 1] (rail; rail)"),
    ],
)
def test_a_wrong_derivative_is_named(slip, words):
    (wrong,) = check_derivatives(cubic_problem(slip), [1, 2])
    assert str(wrong).startswith(words)
