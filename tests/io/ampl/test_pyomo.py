"""Real Pyomo drives the installed command."""

import os
import subprocess
import sys
import sysconfig

import pytest
from pytest import approx

from nnclib.io.ampl import read_nl
from nnclib.models.hydrothermal._cascade import cascade

pyo = pytest.importorskip("pyomo.environ")


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    return pyo.SolverFactory("nnclib")


def with_duals():
    model = pyo.ConcreteModel()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def test_the_version_comes_without_importing_numpy_or_numba():
    code = "import sys, nnclib.cli as c; c.main(['-v']); print({'numpy', 'numba'} & {*sys.modules})"
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[0].startswith("nnclib 0.")
    assert lines[1] == "set()"


def test_the_cascade_and_its_hourly_prices(solver):
    case, m = cascade(), with_duals()
    (unit,), (bus,), hours = case.thermal, case.buses, range(24)
    lakes, plants = {r.name: r for r in case.reservoirs}, {p.reservoir: p for p in case.plants}
    m.q = pyo.Var(lakes, hours, bounds=lambda _, k, t: (plants[k].q_min, plants[k].q_max))
    m.v = pyo.Var(lakes, hours, bounds=lambda _, k, t: (lakes[k].v_min, lakes[k].v_max))
    m.hydro = pyo.Var(lakes, hours, bounds=(0, 500))
    m.thermal = pyo.Var(hours, bounds=(unit.p_min, unit.p_max))
    for name, lake in lakes.items():
        m.v[name, 23].fix(lake.v_final)

    @m.Constraint(lakes, hours)
    def water(m, k, t):
        above = [r for r in lakes.values() if r.downstream == k and t >= r.travel_h]
        arriving = lakes[k].inflow[t] + sum(m.q[r.name, t - int(r.travel_h)] for r in above)
        return m.v[k, t] == (m.v[k, t - 1] if t else lakes[k].v_initial) + arriving - m.q[k, t]

    @m.Expression(lakes, hours)
    def power(m, k, t):
        p, q, v = plants[k], m.q[k, t], m.v[k, t]
        return p.c_vv * v**2 + p.c_qq * q**2 + p.c_vq * v * q + p.c_v * v + p.c_q * q + p.c_0

    m.generation = pyo.Constraint(lakes, hours, rule=lambda m, k, t: m.hydro[k, t] == m.power[k, t])
    m.demand = pyo.Constraint(
        hours, rule=lambda m, t: m.thermal[t] + sum(m.hydro[:, t]) == bus.load[t]
    )
    m.cost = pyo.Objective(expr=sum(5000 + 19.2 * p + 0.002 * p**2 for p in m.thermal.values()))

    assert pyo.check_optimal_termination(solver.solve(m))
    assert pyo.value(m.cost) == approx(925_866.41, abs=0.01)
    prices = [m.dual[m.demand[t]] for t in hours]
    assert prices == approx([19.2 + 0.004 * m.thermal[t].value for t in hours])


def test_a_maximisation_has_duals_of_its_own_sign(solver):
    m = with_duals()
    m.x = pyo.Var(range(3), bounds=(0, None), initialize=1)
    m.budget = pyo.Constraint(expr=pyo.inequality(1, m.x[0] + 2 * m.x[1], 12))
    m.disc = pyo.Constraint(expr=m.x[2] ** 2 <= 4)
    m.utility = pyo.Objective(
        expr=pyo.log(m.x[0]) + 2 * pyo.log(m.x[1]) + m.x[2], sense=pyo.maximize
    )
    assert pyo.check_optimal_termination(solver.solve(m, options={"tol": 1e-9}))
    assert [each.value for each in m.x.values()] == approx([4, 4, 2])
    assert [m.dual[m.budget], m.dual[m.disc]] == approx([0.25, 0.25])


def test_an_infeasible_model_is_explained_by_name(solver):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["north", "south"], bounds=(0, 3))
    m.delivery = pyo.Constraint(expr=m.flow["north"] + m.flow["south"] == 7)
    m.cost = pyo.Objective(expr=pyo.exp(m.flow["north"]))
    found = solver.solve(m, load_solutions=False, symbolic_solver_labels=True).solver
    assert found.termination_condition == pyo.TerminationCondition.infeasible
    assert "delivery" in found.message


def test_an_integer_variable_is_refused_by_name(solver, caplog):
    m = pyo.ConcreteModel()
    m.x, m.is_on = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=m.is_on + m.x)
    with pytest.raises(Exception, match="did not exit normally"):
        solver.solve(m, symbolic_solver_labels=True)
    assert "integer variables are not supported, and the model has 1, such as is_on" in caplog.text


@pytest.mark.parametrize(("in_row", "in_cost"), [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_an_integer_variable_is_found_wherever_it_is_nonlinear(tmp_path, in_row, in_cost):
    m = pyo.ConcreteModel()
    m.units, m.x = pyo.Var(domain=pyo.Integers), pyo.Var(range(4))
    m.row = pyo.Constraint(expr=m.units**in_row + m.x[0] * m.x[1] + m.x[3] <= 1)
    m.cost = pyo.Objective(expr=m.units**in_cost + m.x[0] * m.x[2])
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    with pytest.raises(ValueError, match="such as units;"):
        read_nl(tmp_path / "m.nl")
