import pytest

import nnclib
from tests.solvers import checks
from tests.solvers.textbook import PROGRAMS


@pytest.mark.parametrize("number", PROGRAMS)
@pytest.mark.parametrize(
    "options",
    [nnclib.Options(), nnclib.Options(direction="quasi_newton"), nnclib.Options.paper()],
    ids=["default", "quasi-newton", "paper"],
)
def test_solves_from_the_standard_start_with_first_derivatives(number, options):
    program = PROGRAMS[number]
    result = nnclib.solve(program.problem(), options, x0=program.start)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(program.optimum, rel=1e-6, abs=1e-6)
    checks.assert_feasible(program.problem(), result.x)


@pytest.mark.parametrize("number", PROGRAMS)
def test_solves_with_no_derivatives(number):
    program = PROGRAMS[number]
    result = nnclib.solve(program.problem(derivatives=False), x0=program.start)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(program.optimum, rel=1e-6, abs=1e-6)
