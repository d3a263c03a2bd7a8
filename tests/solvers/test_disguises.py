"""No status may depend on units, on the origin, on company, or on dust."""

from collections import defaultdict

import pytest

from tests.solvers.disguises import check_disguised

CLAIMS = {"optimal", "infeasible", "unbounded", "locally_infeasible"}
# A solver may honestly give up, but only on this share of the problems.
UNDECIDED = 0.003


def assert_claims_are_true(seeds, **options):
    found = defaultdict(list)
    for seed in seeds:
        print("seed", seed)
        found[str(check_disguised(seed, **options))].append(seed)
    undecided = [seed for status in found.keys() - CLAIMS for seed in found[status]]
    assert len(undecided) <= 2 + UNDECIDED * len(seeds), undecided


def test_every_claim_is_true_in_the_plain_units(request):
    assert_claims_are_true(range(request.config.getoption("--problems")))


@pytest.mark.parametrize(
    "options", [{"crash": "barrier"}, {"crash": "network", "steps_per_search": 1}], ids=str
)
def test_so_is_every_claim_under_other_options(options):
    assert_claims_are_true(range(1000, 1030), **options)


TRAPS = {
    "a small block": (984, "optimal"),
    "prices that cancel": (1779, "optimal"),
    "prices that cancel beyond the model's own measure": (5745, "optimal"),
    "a barrier's prices that diverge in a cheap block": (10912, "optimal"),
    "a row nearly active": (6035, "optimal"),
    "a tiny price": (6443, "optimal"),
    "a variable that only the objective's curvature sizes": (17512, "optimal"),
    "a variable that only a row's curvature sizes": (14962, "optimal"),
    "a fixed variable in tiny units": (11051, "optimal"),
    "a bound beside a singular one": (14419, "optimal"),
    "a nonlinear row far from the origin": (5813, "optimal"),
    "a singular part lost in a large objective": (1909, "optimal"),
    "a peer that stops short": (17001, "optimal"),
    "a ray beside nonlinear rows": (978, "unbounded"),
    "a ray in a problem that is barely infeasible": (2977, "infeasible"),
}


@pytest.mark.parametrize(("seed", "status"), TRAPS.values(), ids=TRAPS)
def test_rare_traps(seed, status):
    assert check_disguised(seed) == status
