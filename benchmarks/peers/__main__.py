"""Time nnclib beside its peers, and write docs/benchmarks.md with its plot.

Each section is saved under build/peers as it finishes, and the page is written from those saved.
"""

import os

os.environ.update(
    OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg"
)  # before NumPy loads

import argparse
import contextlib
import pickle
import time
from pathlib import Path

import nnclib
from benchmarks import instances
from benchmarks.peers import alone, comparisons, page
from benchmarks.peers.nl_file import nl_file
from nnclib.models import TrafficEquilibrium
from tests.models.traffic_cases import city

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "build" / "peers"
SECTIONS = (
    comparisons.hydrothermal,
    comparisons.real_systems,
    alone.largest,
    comparisons.warm,
    comparisons.rolling,
    nl_file,
    comparisons.iterations,
    comparisons.table_one,
    comparisons.linear,
    comparisons.quadratic,
    comparisons.power_flow,
    comparisons.ac_power_flow,
    comparisons.min_cost_flow,
    comparisons.traffic,
    alone.basis_solves,
    alone.variants,
    alone.growth,
    alone.start_up,
)


def load_kernels():
    """Child processes inherit them."""
    for options in {}, {"direction": "quasi_newton", "factorization": "product_form"}:
        nnclib.solve(instances.hydrothermal("A24"), **options)
    for n_rows, cost in (0, "linear"), (40, "linear"), (40, "quartic"):
        nnclib.solve(instances.random_network(600, 150, n_rows, cost))
    nnclib.solve(TrafficEquilibrium(city(0)).problem)


def run(section, data):
    began, rows = time.perf_counter(), []
    print(f"{section.__name__}:", flush=True)
    for row in section(data):
        rows.append(row)
        print(" ", *page.cells(row).values(), sep=" | ", flush=True)
    (SAVED / section.__name__).write_bytes(pickle.dumps(rows))
    print(f"  took {time.perf_counter() - began:.0f} s", flush=True)


def saved(section):
    path = SAVED / section.__name__
    return pickle.loads(path.read_bytes()) if path.exists() else []


def main():
    names = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of reference data")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=names,
        help="run these sections, and keep the last run of the others; with none, write the page",
    )
    arguments = parser.parse_args()
    SAVED.mkdir(parents=True, exist_ok=True)
    if chosen := names if arguments.only is None else arguments.only:
        load_kernels()
    with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C still writes the page
        for name in chosen:
            run(names[name], arguments.data)
    measured = {section: saved(section) for section in SECTIONS}
    page.write(measured, ROOT / "docs")
    if missing := [section.__name__ for section, rows in measured.items() if not rows]:
        print("The page lacks these sections, which have not been run:", *missing)


if __name__ == "__main__":
    main()
