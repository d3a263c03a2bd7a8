"""The cases that ship with MATPOWER. ``python -m tests.models.test_matpower_cases`` checks more."""

import warnings
from dataclasses import replace
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest

from nnclib import solve
from nnclib.io import read_matpower
from nnclib.models import DCOptimalPowerFlow
from tests.io.samples import write
from tests.models.power_oracle import by_angles

ROOT = Path(distribution("matpower").locate_file("matpower"))
CASES = sorted(ROOT.glob("data/case*.m"))
QUICK_BUSES = 600

pytestmark = pytest.mark.filterwarnings("ignore:.* is ignored")


def compare(case):
    """Solve a case both ways, and return the result once they agree."""
    result, peer = solve(DCOptimalPowerFlow(case).problem, time_limit=60), by_angles(case)
    assert result.status == ("infeasible" if peer is None else "optimal"), result.message
    assert peer is None or result.fun == pytest.approx(peer.cost, rel=1e-6)
    return result


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_every_case_is_read_and_the_small_ones_agree_with_the_model_in_angles(path):
    case = read_matpower(path)
    assert (case.gencost is not None) == ("\nmpc.gencost" in path.read_text("latin-1"))
    if case.gencost is not None and len(case.bus) < QUICK_BUSES:
        compare(case)


def test_units_are_converted_as_the_files_say():
    # Baran and Wu's feeder has 3,715 kW of load at 12.66 kV, and 0.047 ohm on its first line.
    feeder = read_matpower(ROOT / "data/case33bw.m")
    assert feeder.load.sum() == pytest.approx(3.715)
    assert feeder.reactance[0] == pytest.approx(0.047 / (12.66**2 / 10))
    active, reactive = read_matpower(ROOT / "data/case141.m").bus[:, 2:4].sum(axis=0)
    assert active / np.hypot(active, reactive) == pytest.approx(0.85)
    single_phase = read_matpower(ROOT / "data/case533mt_hi.m")
    assert [single_phase.base_mva, *single_phase.gen[0, 8:10]] == [50 / 3, 50 / 3, -50 / 3]


def test_dc_lines_give_the_flows_and_prices_of_matpowers_own_test(tmp_path):
    text = (ROOT / "lib/t/t_case9_dcline.m").read_text() + "\nmpc = toggle_dcline(mpc, 'on');"
    case = read_matpower(write(tmp_path, "case.m", text))
    gen, branch = case.gen.copy(), case.branch.copy()
    gen[0, 9], branch[4, 5] = 10, 100
    compare(case)
    case = replace(case, gen=gen, branch=branch, dclinecost=None)
    result = compare(case)
    solution = DCOptimalPowerFlow(case).solution(result)
    assert solution.dcline_flow == pytest.approx([10, 2, 0, 10])
    assert solution.dcline_flow - solution.dcline_loss == pytest.approx([8.9, 2, 0, 9.5])
    assert result.reduced_costs[-len(branch) - 6 :][:3] == pytest.approx(
        [-1.8602, 1.8507, -0.2681], abs=1e-3
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for path in CASES:
        if (case := read_matpower(path)).gencost is not None and len(case.bus) < 10_000:
            try:
                result = compare(case)
                print(f"{path.stem}: {result.status}, {result.fun:.10g}, {result.seconds:.1f} s")
            except AssertionError as error:
                print(f"{path.stem}: DISAGREES {error}")
