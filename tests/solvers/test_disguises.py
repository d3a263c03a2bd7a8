"""No status may depend on units, on the origin, on company, or on dust."""

from collections import defaultdict

import pytest

from tests.solvers.disguises import check_disguised

CLAIMS = {"optimal", "infeasible", "unbounded", "locally_infeasible"}
# A solver may honestly give up, but only on this share of the problems.
UNDECIDED = 0.02
# An optimum always meets the manual's rule in the user's units. In very small units that rule is
# loose, and this share may miss the plain problem's answer: none, in a short run.
INEXACT = 0.001


def assert_claims_are_true(seeds, **options):
    found = defaultdict(list)
    for seed in seeds:
        print("seed", seed)
        found[str(check_disguised(seed, **options))].append(seed)
    inexact = found.pop("inexact", [])
    undecided = [seed for status in found.keys() - CLAIMS for seed in found[status]]
    assert len(inexact) <= INEXACT * len(seeds), inexact
    assert len(undecided) <= 2 + UNDECIDED * len(seeds), undecided


def test_every_claim_is_true_in_the_plain_units(request):
    assert_claims_are_true(range(request.config.getoption("--problems")))


@pytest.mark.parametrize(
    "options", [{"crash": "barrier"}, {"crash": "network", "steps_per_search": 1}], ids=str
)
def test_so_is_every_claim_under_other_options(options):
    assert_claims_are_true(range(1000, 1030), **options)


@pytest.mark.parametrize(
    "seed",
    [984, 1779, 6035, 6443],
    ids=["a small block", "prices that cancel", "a row nearly active", "a tiny price"],
)
def test_rare_traps(seed):
    assert check_disguised(seed) in ("optimal", "stalled")
