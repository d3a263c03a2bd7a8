"""A week's hydrothermal model as Pyomo writes it."""

import operator
import tempfile
from pathlib import Path

import nnclib
from benchmarks import instances
from benchmarks.peers import forms, runners
from benchmarks.peers.rows import LIMIT, STRATEGIES, each_case
from benchmarks.peers.timing import best, measure
from nnclib.io.ampl import read_nl


def write_nl(problem, path):
    """State Ipopt's model of the problem again in Pyomo, one operation at a time."""
    import casadi
    import pyomo.environ as pyo

    operations = {
        casadi.OP_ADD: operator.add,
        casadi.OP_SUB: operator.sub,
        casadi.OP_MUL: operator.mul,
        casadi.OP_DIV: operator.truediv,
        casadi.OP_NEG: operator.neg,
        casadi.OP_SQ: lambda a: a**2,
        casadi.OP_TWICE: lambda a: 2 * a,
    }
    symbols, bounds = forms.symbolic(problem)
    bounds = {name: each.tolist() for name, each in bounds.items()}
    program = casadi.Function("model", [symbols["x"]], [symbols["f"], symbols["g"]])
    model, work, outputs = pyo.ConcreteModel(), {}, ({}, {})
    model.x = pyo.Var(
        range(problem.network.n_arcs), bounds=lambda _, j: (bounds["lbx"][j], bounds["ubx"][j])
    )
    for step in range(program.n_instructions()):
        kind = program.instruction_id(step)
        source, target = program.instruction_input(step), program.instruction_output(step)
        if kind == casadi.OP_OUTPUT:
            outputs[target[0]][target[1]] = work[source[0]]
        elif kind == casadi.OP_INPUT:
            work[target[0]] = model.x[source[1]]
        elif kind == casadi.OP_CONST:
            work[target[0]] = program.instruction_constant(step)
        else:
            work[target[0]] = operations[kind](*(work[each] for each in source))
    model.cost = pyo.Objective(expr=outputs[0][0] + problem.objective.constant)
    model.rows = pyo.Constraint(
        list(outputs[1]), rule=lambda _, i: (bounds["lbg"][i], outputs[1][i], bounds["ubg"][i])
    )
    model.write(str(path))


def ours_on_nl(subject, limit):
    problem, path = subject
    write_nl(problem, path)
    read_nl(path)  # loads the kernels of the derivatives

    def solve():
        model = read_nl(path)
        result = nnclib.solve(model.problem, x0=model.x0, time_limit=limit)
        return lambda: runners.answer(model.problem, result.x, result.status)

    return solve


def nl_file(data):
    """A .nl file

    The week-long hydrothermal case, written by Pyomo. nnclib's time includes reading the file,
    finding the network and setting up the derivatives. Ipopt gets the same model through CasADi,
    with both strategies from mid-range, and its time includes no reading.
    """

    def cells(name):
        problem = instances.hydrothermal(name)
        with tempfile.TemporaryDirectory() as folder:
            ours = measure(ours_on_nl, (problem, Path(folder) / "week.nl"), LIMIT)
        peer = best(runners.ipopt, problem, LIMIT, STRATEGIES)
        return {"arcs": problem.network.n_arcs, "nnclib": ours, "Ipopt": peer}

    return each_case(["W168"], cells)
