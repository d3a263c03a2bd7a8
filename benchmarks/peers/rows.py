"""What the sections share: their rows, and the settings from which a peer's best is taken."""

import traceback

from benchmarks.peers import runners
from benchmarks.peers.timing import describe, measure

LIMIT = 30
STRATEGIES = {each: {"mu_strategy": each} for each in ("adaptive", "monotone")}
STARTS = {
    f"{name}, {strategy}": {"start": start, **setting}
    for name, start in {"mid-range": runners.mid_range, "zero": runners.at_zero}.items()
    for strategy, setting in STRATEGIES.items()
}


def need(data, folder):
    if data is None or not (data / folder).is_dir():
        raise FileNotFoundError(f"this needs the folder {folder} under --data")
    return data / folder


def each_case(names, cells, heading="case"):
    """A row of ``cells(name)`` for each name, or of the exception that it raised."""
    for name in names:
        try:
            yield {heading: name, **cells(name)}
        except Exception as error:
            traceback.print_exc()
            yield {heading: name, "failure": describe(error)}


def ours(problem, limit=LIMIT, **options):
    """The cells with which a comparison begins."""
    timing = measure(runners.ours, problem, limit, **options)
    return {"arcs": problem.network.n_arcs, "nnclib": timing}
