"""No status may depend on units, on the origin, on company, or on dust."""

import pytest

from tests.solvers.disguises import check_disguised

BATCH = 100
# A solver may honestly give up, but only on so many of a batch.
MOST_UNDECIDED = 4
CLAIMS = "optimal", "infeasible", "unbounded", "locally_infeasible"


def pytest_generate_tests(metafunc):
    if "batch" in metafunc.fixturenames:
        metafunc.parametrize("batch", range(0, metafunc.config.getoption("--problems"), BATCH))


def test_every_claim_is_true_in_the_plain_units(batch):
    undecided = []
    for seed in range(batch, batch + BATCH):
        print("seed", seed)
        if check_disguised(seed) not in CLAIMS:
            undecided.append(seed)
    assert len(undecided) <= MOST_UNDECIDED, undecided


@pytest.mark.parametrize(
    "options", [{"crash": "barrier"}, {"crash": "network", "steps_per_search": 1}], ids=str
)
def test_so_is_every_claim_under_other_options(options):
    statuses = [check_disguised(seed, **options) for seed in range(1000, 1030)]
    assert sum(status in CLAIMS for status in statuses) >= 30 - MOST_UNDECIDED


@pytest.mark.parametrize(
    "seed",
    [1779, 6035, 6443],
    ids=["prices that cancel", "a row nearly active", "a tiny price"],
)
def test_rare_traps(seed):
    assert check_disguised(seed) in ("optimal", "stalled")
