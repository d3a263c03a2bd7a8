import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import nnclib
from nnclib.io import InputError, load_result, save_result

ROW = LinearConstraint([[1, -1]], -1, 0.5)
PROBLEMS = {
    "optimal": (nnclib.Network([0, 0], [1, 1], [3, -3], upper=2), [1, 5], [ROW]),
    "infeasible": (nnclib.Network([0, 0], [1, 1], [3, -3], upper=1), [1, 5], [ROW]),
    "unbounded": (nnclib.Network([0, 1], [1, 0], [0, 0]), [-1, 0], []),
}


def solved(status):
    network, cost, rows = PROBLEMS[status]
    return nnclib.solve(nnclib.Problem(network, nnclib.Quadratic(cost), rows))


@pytest.fixture
def saved(tmp_path):
    save_result(solved("optimal"), tmp_path / "result.npz")
    return tmp_path / "result.npz"


@pytest.mark.parametrize("status", PROBLEMS)
def test_a_result_comes_back_as_it_was(tmp_path, status):
    result = replace(solved(status), _elimination_order=None)
    save_result(result, tmp_path / "kept")
    loaded = load_result(tmp_path / "kept")
    assert loaded.status is nnclib.Status(status)
    np.testing.assert_equal(asdict(loaded), asdict(result))


def test_a_version_1_result_still_opens():
    result = load_result(Path(__file__).parent / "hydrothermal_v1" / "result.npz")
    assert result.success
    assert result.fun == pytest.approx(89168.993)


def test_a_damaged_file_is_refused_or_unharmed(saved):
    whole, x = saved.read_bytes(), load_result(saved).x
    for cut in range(0, len(whole), 37):
        saved.write_bytes(whole[:cut])
        with pytest.raises(InputError, match="damaged"):
            load_result(saved)
        saved.write_bytes(whole[:cut] + bytes([whole[cut] ^ 0x55]) + whole[cut + 1 :])
        try:
            assert (load_result(saved).x == x).all()
        except InputError as error:
            assert str(saved) in str(error)


def test_other_archives_are_refused(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 2}).encode()
    for content, message in (
        (arrays | {"header": np.frombuffer(newer, "u1")}, "version 2 .* upgrade"),
        (arrays | {"x": np.array([1.0, 2.0], dtype=object)}, "not a result"),
        ({"x": np.zeros(2)}, "not a result"),
    ):
        np.savez(saved, **content)
        with pytest.raises(InputError, match=message):
            load_result(saved)
    with pytest.raises(InputError, match="no such file"):
        load_result(saved.parent / "absent.npz")
