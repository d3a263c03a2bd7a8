"""Time nnclib beside its peers, and write docs/benchmarks.md with its plot."""

import os

os.environ.update(
    OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg"
)  # before NumPy loads

import argparse
import pickle
from pathlib import Path

import nnclib
from benchmarks.instances import hydrothermal
from benchmarks.peers import page
from benchmarks.peers.sections import SECTIONS, NoDataError

ROOT = Path(__file__).parents[2]
KEPT = ROOT / ".benchmarks" / "peers"


def main():
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of reference data")
    parser.add_argument(
        "--only", nargs="*", choices=names, help="keep the last run of all other sections"
    )
    arguments = parser.parse_args()
    for options in {}, {"direction": "quasi_newton", "factorization": "product_form"}:
        nnclib.solve(hydrothermal("A24"), **options)  # child processes inherit the loaded kernels
    KEPT.mkdir(parents=True, exist_ok=True)
    for section in SECTIONS:
        if arguments.only is None or section.__name__ in arguments.only:
            try:
                rows = list(section(arguments.data))
            except NoDataError:
                rows = []
            print(
                section.__name__, page.table(rows) if rows else "needs --data", sep="\n", flush=True
            )
            (KEPT / section.__name__).write_bytes(pickle.dumps(rows))
    if missing := [name for name in names if not (KEPT / name).exists()]:
        print("The page is unchanged, as these sections have not been run:", *missing)
    else:
        page.write(
            {each: pickle.loads((KEPT / each.__name__).read_bytes()) for each in SECTIONS},
            ROOT / "docs",
        )


if __name__ == "__main__":
    main()
