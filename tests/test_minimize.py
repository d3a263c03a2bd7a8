import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nnclib
from nnclib._interfaces.network_rows import find_network_rows
from tests.io.samples import quick


def minimize(*args, **keywords):
    return optimize.minimize(*args, method=nnclib.minimize, **keywords)


def disguised_network(seed):
    """A grid's conservation rows, shuffled, rescaled and negated, among three side rows."""
    random = np.random.default_rng(seed)
    node = np.arange(16).reshape(4, 4)
    tail = np.append(node[:-1], node[:, :-1])
    head = np.append(node[1:], node[:, 1:])
    incidence = nnclib.Network(tail, head, np.zeros(16)).incidence().toarray()
    side = [np.ones(24), random.normal(size=24), np.eye(24)[3] - np.eye(24)[20]]
    rows = np.vstack([incidence * random.choice([-3, -1, 0.1, 1], (16, 1)), side])
    rows = random.permutation(rows)
    return rows, rows @ random.uniform(1, 2, 24), random.normal(size=24)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", [np.array, sp.csc_matrix])
def test_a_disguised_network_is_found_and_priced_in_the_users_rows(seed, form):
    rows, rhs, target = disguised_network(seed)
    parts = [LinearConstraint(form(rows[s]), rhs[s], rhs[s]) for s in (slice(7), slice(7, None))]
    result = minimize(
        lambda x: (((x - target) ** 2).sum() / 2, x - target),
        np.zeros(24),
        jac=True,
        constraints=parts,
    )
    assert (result.success, result.status, result.network_rows) == (True, 0, 16)
    assert result.x == pytest.approx(
        target + np.linalg.pinv(rows) @ (rhs - rows @ target), abs=1e-5
    )
    assert rows.T @ np.concatenate(result.constraint_prices) == pytest.approx(
        result.x - target, abs=1e-5
    )
    assert result.maxcv < 1e-8


@quick
@given(st.lists(st.lists(st.sampled_from([0, 0, 0, 1, -1, 2]), min_size=6, max_size=6), min_size=1))
def test_whatever_rows_are_chosen_form_an_incidence_matrix(rows):
    matrix = np.array(rows, dtype=float)
    found = find_network_rows(sp.csr_array(matrix), np.ones(len(rows), dtype=bool))
    network = nnclib.Network(found.tail, found.head, np.zeros(len(found.rows)))
    assert (network.incidence().toarray() == matrix[found.rows] * found.scale[:, None]).all()


def test_a_transportation_problem_is_all_network():
    rows = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    rhs, cost = [4, 4, 4, 3, 3, 3, 3], np.arange(12) ** 2 % 7
    result = minimize(
        lambda x: cost @ x,
        np.ones(12),
        bounds=Bounds(0),
        constraints=LinearConstraint(rows, rhs, rhs),
    )
    assert result.network_rows == 7
    assert result.fun == pytest.approx(optimize.linprog(cost, A_eq=rows, b_eq=rhs).fun)


def test_old_style_dicts_and_pairs_agree_with_slsqp():
    problem = {
        "fun": lambda x, k: x[0] * x[3] * x[:3].sum() + k * x[2],
        "x0": [1, 5, 5, 1],
        "args": (1.0,),
        "bounds": [(1, 5), (1, None), (None, 5), (1, 5)],
        "constraints": (
            {"type": "ineq", "fun": lambda x: x.prod() - 25},
            {"type": "eq", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": [40]},
        ),
    }
    ours, theirs = minimize(**problem), optimize.minimize(**problem, method="SLSQP")
    assert ours.success
    assert ours.x == pytest.approx(theirs.x, abs=1e-4)


def test_each_price_stays_with_its_constraint():
    constraints = [
        NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 1),
        LinearConstraint([[0, -2, 0], [0, 0, 1]], [-4, 3], [-4, np.inf]),
    ]
    result = minimize(lambda x: -x[0] + x[1] ** 2 + x[2] ** 2, [0.5, 0, 0], constraints=constraints)
    assert np.concatenate(result.constraint_prices) == pytest.approx([-0.5, -2, 6], abs=1e-4)


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": "3-point", "hess": optimize.BFGS()},
        {"jac": optimize.rosen_der, "hess": optimize.rosen_hess},
        {"jac": optimize.rosen_der, "hessp": optimize.rosen_hess_prod},
    ],
)
def test_every_way_to_give_derivatives_works(derivatives):
    result = minimize(optimize.rosen, [-1.2, 1], tol=1e-7, **derivatives)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_options_and_callbacks_are_scipys():
    def stop(intermediate_result):
        assert intermediate_result.fun == optimize.rosen(intermediate_result.x)
        raise StopIteration

    seen = []
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        result = minimize(
            optimize.rosen, [-1.2, 1], callback=seen.append, options={"maxiter": 2, "ftol": 1}
        )
    assert (result.status, result.termination, result.nit) == (1, "iteration_limit", 2)
    assert seen[-1].shape == (2,)
    assert minimize(optimize.rosen, [-1.2, 1], callback=stop).status == 99
    assert minimize(optimize.rosen, [-1.2, 1], callback=lambda x, state: True).status == 99


def test_an_infeasible_problem_is_explained_in_the_users_rows():
    rows = LinearConstraint([[1, 2], [1, 1]], [-np.inf, 5], [np.inf, 5])
    result = minimize(np.sum, [0, 0], bounds=[(0, 1)] * 2, constraints=rows)
    assert (result.success, result.status) == (False, 2)
    assert "constraint 0 row 1" in result.message
    assert result.maxcv >= 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 entries for 2"),
        ({"constraints": {"type": "le", "fun": np.sum}}, "constraint 0 needs a 'type'"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 0)}, "3 columns for 2 variables"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        minimize(np.sum, [0, 0], **keywords)


CIRCLE = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
LINE = LinearConstraint([[1, 2]], 1, 1)
OUT_OF_REACH = NonlinearConstraint(lambda x: x @ x, -np.inf, -1)


@pytest.mark.parametrize("constraints", [(), LINE, CIRCLE, OUT_OF_REACH])
@pytest.mark.parametrize("jac", [None, optimize.rosen_der])
def test_jac_is_the_gradient_at_x_and_its_calls_are_counted(constraints, jac):
    points = []

    def fun(x):
        points.append(x.copy())
        return optimize.rosen(x)

    result = minimize(fun, [0, 0], jac=jac, bounds=[(-1, 0.4), (-1, 1)], constraints=constraints)
    assert result.jac == pytest.approx(optimize.rosen_der(result.x), abs=1e-6)
    assert result.nfev == len(points)
    assert max(x[0] for x in points) <= 0.4


@pytest.mark.parametrize(
    "form", [iter, np.array, lambda pairs: zip(*zip(*pairs, strict=True), strict=True)]
)
def test_bounds_may_be_any_iterable(form):
    result = minimize(lambda x: x @ x, [2, -2], bounds=form([(1, None), (None, -3)]))
    assert result.x == pytest.approx([1, -3])


@pytest.mark.parametrize("constraints", [(), LINE, CIRCLE, [LINE, CIRCLE], OUT_OF_REACH])
@pytest.mark.parametrize("maxiter", [0, 1, 3, None])
def test_the_callback_is_called_once_an_iteration(constraints, maxiter):
    states = []
    result = minimize(
        optimize.rosen,
        [-1.2, 1],
        constraints=constraints,
        callback=lambda x, state: states.append(state),
        options={"maxiter": maxiter},
    )
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    assert [state.fun for state in states] == pytest.approx([optimize.rosen(s.x) for s in states])


@pytest.mark.parametrize("last", [1, 2])
def test_the_state_has_the_violation_and_a_stop_ends_the_count(last):
    def watch(intermediate_result):
        x = intermediate_result.x
        assert intermediate_result.constr_violation == pytest.approx(abs(x @ x - 1))
        if intermediate_result.nit == last:
            raise StopIteration

    ring = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = minimize(optimize.rosen, [-3, 2], constraints=ring, callback=watch)
    assert (result.status, result.nit) == (99, last)


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_keep_feasible_is_granted_to_bounds_and_not_to_rows():
    minimize(np.sum, [1, 1], bounds=Bounds(0, 1, keep_feasible=True), constraints=LINE)
    for row in (
        LinearConstraint(np.eye(2), 0, 1, keep_feasible=[False, True]),
        NonlinearConstraint(lambda x: x @ x, 0, 4, keep_feasible=True),
    ):
        with pytest.warns(optimize.OptimizeWarning, match="constraint 1: keep_feasible") as seen:
            minimize(np.sum, [1, 0], constraints=[LINE, row])
        assert seen[0].filename == __file__
