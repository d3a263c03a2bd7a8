"""The ``nnclib`` command. It exits with 0 if optimal, 1 on any other status, 2 on bad input."""

from __future__ import annotations

import argparse
import io
import math
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

# The rest of nnclib is imported where it is used. Pyomo asks for the version before every solve,
# and gives up if the answer is slow.
if TYPE_CHECKING:
    from nnclib.solvers import Options, Progress, Result

__all__ = ["main"]

OPTIMAL, NOT_OPTIMAL, BAD_INPUT = 0, 1, 2
# A solve shorter than the first of these shows no progress. The second is between redraws.
QUIET_SECONDS, REDRAW_SECONDS = 0.5, 0.1

_ONLY_FOR = {
    "trips": "tntp",
    "toll_factor": "tntp",
    "distance_factor": "tntp",
    "shift": "hydrothermal",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on ``argv``, by default the process's own, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    as_json = "--json" in words
    try:
        arguments = _ampl_arguments(words) if "-AMPL" in words[1:] else _parser().parse_args(words)
        with warnings.catch_warnings(), redirect_stdout(sys.stderr if as_json else sys.stdout):
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            code, output = arguments.run(arguments)
    except SystemExit:  # --help or --version
        return OPTIMAL
    except KeyboardInterrupt:
        return _fail(as_json, NOT_OPTIMAL, "interrupted", "interrupted")
    except ValueError as error:
        return _fail(as_json, BAD_INPUT, "bad_input", str(error))
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return _fail(as_json, BAD_INPUT, "bad_input", message)
    except MemoryError:
        return _fail(as_json, NOT_OPTIMAL, "error", "the problem does not fit in memory")
    except Exception as error:
        traceback.print_exc()
        return _fail(as_json, NOT_OPTIMAL, "error", f"this is a fault in nnclib: {error!r}")
    _print(output)
    return code


def _solve(arguments: argparse.Namespace) -> tuple[int, str]:
    from nnclib.io._locked import keeping_results
    from nnclib.io._text import json_text
    from nnclib.solvers import Options

    with _progress_line(shown=sys.stderr.isatty() and not arguments.verbose) as callback:
        options = Options(
            tol=Options.tol if arguments.tol is None else arguments.tol,
            time_limit=arguments.time_limit,
            verbose=arguments.verbose,
            callback=callback,
        )
        with keeping_results():
            result, summary, text = _solve_path(arguments, options)
    output = json_text(summary) if arguments.json else text
    return OPTIMAL if result.success else NOT_OPTIMAL, output


def _solve_path(
    arguments: argparse.Namespace, options: Options
) -> tuple[Result, dict[str, Any], str]:
    from nnclib.io._command import dimacs_task, matpower_task, solve_task, tntp_task
    from nnclib.io._recognition import Format, recognize, trips_beside

    path: Path = arguments.path
    kind = recognize(path)
    for name, only in _ONLY_FOR.items():
        if getattr(arguments, name) is not None and kind != only:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{flag} is only for the {only} format, but {path} is {kind}")
    if arguments.shift is not None and arguments.warm_start is None:
        raise ValueError("--shift moves a saved result along in time, so it needs --warm-start")
    common = {"options": options, "out": arguments.out, "warm_start": arguments.warm_start}
    if kind == Format.HYDROTHERMAL:
        from nnclib.io.hydrothermal._command import solve_folder

        return solve_folder(path, shift=arguments.shift or 0, **common)
    if kind == Format.TNTP:
        task = tntp_task(
            path,
            arguments.trips or trips_beside(path),
            toll_factor=arguments.toll_factor,
            distance_factor=arguments.distance_factor,
        )
    elif kind == Format.AMPL:
        from nnclib.io.ampl._command import nl_task

        task = nl_task(path)
    else:
        task = dimacs_task(path) if kind == Format.DIMACS else matpower_task(path)
    return solve_task(task, **common)


def _ampl_arguments(words: list[str]) -> argparse.Namespace:
    settings = [word for word in words[1:] if word != "-AMPL"]
    return argparse.Namespace(run=_solve_stub, stub=words[0], settings=settings)


def _solve_stub(arguments: argparse.Namespace) -> tuple[int, str]:
    """The status is in the .sol file. AMPL and Pyomo take any exit code but 0 for a crash."""
    from nnclib.io.ampl._command import solve_stub

    environment = os.environ.get("nnclib_options", "")  # noqa: SIM112
    return OPTIMAL, solve_stub(arguments.stub, environment, arguments.settings, _version())


def _example(arguments: argparse.Namespace) -> tuple[int, str]:
    from nnclib.io.hydrothermal._command import EXAMPLES, write_example

    by_spelling = {name.lower(): name for name in EXAMPLES}
    if arguments.name.lower() not in by_spelling:
        raise ValueError(f"there is no example {arguments.name!r}; try {', '.join(EXAMPLES)}")
    return OPTIMAL, write_example(by_spelling[arguments.name.lower()], arguments.folder)


class _Parser(argparse.ArgumentParser):
    """Raises on a mistake, so that ``--json`` can report it like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see '{self.prog} --help')")


class _Version(argparse.Action):
    """Looks the version up only when asked, since that slows the start."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        _print(_version())
        parser.exit()


def _version() -> str:
    from importlib import metadata

    try:
        return f"nnclib {metadata.version('nnclib')}"
    except metadata.PackageNotFoundError:
        return "nnclib 0.0 (a source tree that is not installed)"


def _parser() -> _Parser:
    parser = _Parser(
        prog="nnclib",
        description="Solve nonlinear network flows with side constraints. "
        "AMPL and Pyomo run it as: nnclib STUB -AMPL [OPTION=VALUE ...].",
        epilog="Exit codes: 0 optimal, 1 any other status, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-v", "--version", action=_Version, nargs=0, help="show the version and exit"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "solve a hydrothermal case folder, or a DIMACS, MATPOWER, TNTP or .nl file"
    solve = commands.add_parser(
        "solve", help=about, description=about, epilog=parser.epilog, allow_abbrev=False
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("path", type=_path, metavar="PATH", help="the format is recognised from the content")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=_path, metavar="DIR", help="write CSV tables, a summary and the result here")
    add("--tol", type=float, metavar="T", help="tolerance (1e-6)")
    add("--time-limit", type=float, metavar="S", help="stop after this many seconds of solving")
    add("--warm-start", type=_path, metavar="FILE", help="start from a result saved by --out")
    add("--verbose", action="store_true", help="print the iteration log")
    add = solve.add_argument_group("hydrothermal cases").add_argument
    add("--shift", type=int, metavar="N", help="the horizon starts N periods after the saved one")
    add = solve.add_argument_group("TNTP traffic").add_argument
    add("--trips", type=_path, metavar="FILE", help="by default X_trips.tntp beside X_net.tntp")
    add("--toll-factor", type=float, metavar="F", help="time per unit of toll")
    add("--distance-factor", type=float, metavar="F", help="time per unit of length")

    about = "write an example hydrothermal case"
    example = commands.add_parser("example", help=about, description=about)
    example.set_defaults(run=_example)
    example.add_argument("name", metavar="NAME", help="cascade, producer, A24, B24 or B48")
    example.add_argument("folder", type=_path, metavar="DIR", help="the folder to create")
    return parser


def _path(text: str) -> Path:
    if not text:  # an unset shell variable, which Path would take for the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)


class _ProgressLine:
    """One line on a terminal, redrawn as the solve goes."""

    def __init__(self) -> None:
        self._next_at, self._width, self._figures = QUIET_SECONDS, 0, dict[str, str]()

    def __call__(self, progress: Progress) -> None:
        for name, value, style in (
            ("objective", progress.fun, ".8g"),
            ("primal", progress.primal_residual, ".0e"),
            ("dual", progress.dual_residual, ".0e"),
        ):
            if not math.isnan(value):  # otherwise the last known figure stays
                self._figures[name] = f"{name} {value:{style}}"
        if progress.seconds >= self._next_at:
            self._next_at = progress.seconds + REDRAW_SECONDS
            steps = (
                f"{progress.seconds:.0f} s {progress.stage}, {progress.minor_iterations:,} steps"
            )
            self.draw(", ".join([steps, *self._figures.values()]))

    def draw(self, text: str) -> None:
        if text or self._width:
            try:
                columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            except OSError:
                columns = 80
            text = text[: columns - 1]  # a line that wraps could not be drawn over
            print(f"\r{text:{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = len(text)


@contextmanager
def _progress_line(*, shown: bool) -> Iterator[_ProgressLine | None]:
    line = _ProgressLine()
    try:
        yield line if shown else None
    finally:
        line.draw("")


def _fail(as_json: bool, code: int, status: str, message: str) -> int:
    _complain(message)
    if as_json:
        from nnclib.io._text import json_text

        _print(json_text({"status": status, "objective": None, "message": message}))
    return code


def _complain(message: str) -> None:
    print(f"nnclib: {message}", file=sys.stderr)


def _print(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may be outside the console's code page
    try:
        print(text.rstrip("\n"), flush=True)
    except BrokenPipeError:  # the reader has gone, and Python would flush again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
