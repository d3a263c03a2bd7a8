"""The model's nonlinear rows, as SciPy's callers and the solvers see them."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import NonlinearConstraint

import nnclib
from nnclib.models import hydrothermal as ht
from tests.models import brazil
from tests.models import hydro_cases as cases


@pytest.fixture(params=range(5))
def sample(request):
    """Each kind of row, with a point and weights."""
    case = cases.operated() if request.param else cases.everything()
    problem, rng = ht.HydrothermalModel(case).problem, np.random.default_rng(0)
    rows, x = problem.constraints[request.param or 1], rng.uniform(10, 120, problem.network.n_arcs)
    return rows, x, rng.normal(size=len(rows.fun(x)))


def with_rows(problem, **methods):
    """The same problem, with some methods of its production rows replaced."""
    *others, rows = problem.constraints
    given = {"fun": rows.fun, "jac": rows.jac, "hess": rows.hess} | methods
    changed = NonlinearConstraint(lb=rows.lb, ub=rows.ub, **given)
    return nnclib.Problem(problem.network, problem.objective, [*others, changed])


def test_derivatives_match_differences(sample):
    rows, x, weights = sample
    steps = 1e-3 * np.eye(len(x))
    slopes = [(rows.fun(x + step) - rows.fun(x - step)) / 2e-3 for step in steps]
    bends = [weights @ (rows.jac(x + step) - rows.jac(x - step)) / 2e-3 for step in steps]
    assert rows.jac(x).toarray() == approx(np.transpose(slopes), abs=1e-9)
    assert rows.hess(x, weights).toarray() == approx(np.array(bends), abs=1e-10)


def test_the_hessian_is_exactly_symmetric(sample):
    rows, x, weights = sample
    hessian = rows.hess(x, weights).toarray()
    assert hessian.tolist() == hessian.T.tolist()


def test_callers_may_change_the_point_and_what_they_get(sample):
    rows, x, weights = sample
    fresh = pickle.loads(pickle.dumps(rows))
    rows.fun(x).fill(0.0)
    for matrix in rows.jac(x), rows.hess(x, weights):
        matrix.data[:] = matrix.indices[:] = matrix.indptr[:] = 0
    for _ in range(2):
        assert rows.fun(x).tolist() == fresh.fun(list(x)).tolist()
        assert (rows.jac(x) != fresh.jac(x.copy())).nnz == 0
        assert (rows.hess(x, weights) != fresh.hess(x.copy(), weights)).nnz == 0
        earlier, x[:] = rows.jac(x), 0.5 * x
        assert (rows.jac(x) != earlier).nnz > 0


def test_a_point_of_the_wrong_length_is_refused(sample):
    rows, x, _ = sample
    with pytest.raises(ValueError, match="mismatch"):
        rows.fun(x[:-1])


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_narrowed_rows_are_right_where_they_are_wanted(sample, share):
    rows, x, weights = sample
    is_wanted = np.random.default_rng(1).random(len(weights)) < share
    few = rows.fun.__self__.narrowed(is_wanted)
    assert few.fun(x)[is_wanted] == approx(rows.fun(x)[is_wanted])
    assert few.jac(x).toarray()[is_wanted] == approx(rows.jac(x).toarray()[is_wanted])
    assert few.hess(x, weights).toarray() == approx(rows.hess(x, weights * is_wanted).toarray())


def test_restricted_rows_are_the_whole_with_the_other_arcs_held(sample):
    rows, x, weights = sample
    rng = np.random.default_rng(1)
    kept, arcs = (np.flatnonzero(rng.random(len(each)) < 0.6) for each in (weights, x))
    few, moved = rows.fun.__self__.restricted(kept, arcs, x).constraint(len(arcs)), x.copy()
    moved[arcs] = z = 0.9 * x[arcs]
    assert few.fun(z) - few.fun(x[arcs]) == approx((rows.fun(moved) - rows.fun(x))[kept])
    assert few.jac(z).toarray() == approx(rows.jac(moved).toarray()[np.ix_(kept, arcs)])
    hessian = rows.hess(moved, np.bincount(kept, weights[kept], len(weights))).toarray()
    assert few.hess(z, weights[kept]).toarray() == approx(hessian[np.ix_(arcs, arcs)])


def test_a_trace_of_the_rows_finds_the_same_optimum():
    problem = ht.HydrothermalModel(cases.everything()).problem
    traced = nnclib.solve(with_rows(problem, jac="auto", hess="auto"))
    assert traced.success
    assert traced.fun == approx(nnclib.solve(problem).fun)


def test_a_trace_says_that_it_cannot_follow_tables():
    problem = ht.HydrothermalModel(cases.tabulated(cases.CURVED)).problem
    with pytest.raises(ValueError, match="tabulated curves"):
        nnclib.solve(with_rows(problem, jac="auto", hess="auto"))


@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
def test_a_replaced_method_is_the_one_that_is_called(name):
    problem, calls = ht.HydrothermalModel(cases.CURVED).problem, []
    method = getattr(problem.constraints[-1], name)
    noted = with_rows(problem, **{name: lambda *args: calls.append(name) or method(*args)})
    assert nnclib.solve(noted).fun == approx(nnclib.solve(problem).fun)
    assert calls


def test_a_river_s_own_steps_are_the_same_with_only_its_plants_evaluated(data):
    problem = ht.HydrothermalModel(brazil.case(data, "country", 3)).problem
    own, fun = nnclib.solve(problem), problem.constraints[-1].fun
    plain = nnclib.solve(with_rows(problem, fun=lambda x: fun(x)))
    assert own.success
    assert own.x.tolist() == plain.x.tolist()
    assert own.evaluations.constraint_hess < plain.evaluations.constraint_hess
