"""What ``nnclib example`` and ``nnclib solve FOLDER`` do."""

import shlex
from pathlib import Path
from typing import Any

from nnclib.io._locked import kept_as, kept_entry
from nnclib.io._text import InputError
from nnclib.io.hydrothermal._folder import read_case, write_case
from nnclib.io.hydrothermal._output import (
    REPORT,
    prepare_results,
    read_warm_start,
    saved_result,
    write_results,
)
from nnclib.io.hydrothermal._settings import SETTINGS_FILE
from nnclib.io.hydrothermal._summary import facts, summarize
from nnclib.models.hydrothermal import HydrothermalModel, example
from nnclib.models.hydrothermal._examples import EXAMPLES
from nnclib.solvers import Options, Result

__all__ = ["EXAMPLES", "solve_folder", "write_example"]


def write_example(name: str, folder: Path) -> str:
    """Write an example case, and return a message to print."""
    try:
        case = example(name)
    except ValueError as error:
        raise InputError(str(error)) from None
    write_case(case, folder)
    command = f"nnclib solve {shlex.quote(str(folder))}"
    return f"Wrote {name} to {folder}. {case.description}\nSolve it with: {command}"


def solve_folder(
    folder: Path, *, options: Options, out: Path | None, warm_start: Path | None, shift: int
) -> tuple[Result, dict[str, Any], str]:
    """Solve a folder or a workbook. Returns the result, the JSON summary and the readable one."""
    if shift and warm_start is None:
        raise InputError("a shift needs a warm start to shift")
    if folder.name.casefold() == SETTINGS_FILE and folder.is_file():
        folder = folder.parent
    model = HydrothermalModel(read_case(folder))
    start = None if warm_start is None else read_warm_start(model, warm_start, shift=shift)
    if out is not None:
        inputs = [*folder.iterdir()] if folder.is_dir() else [folder]
        prepare_results(out, inputs + ([saved_result(warm_start)] if warm_start else []))
    schedule = model.schedule(model._solve(options, warm_start=start))
    lines = facts(model.case, schedule)
    if out is not None:
        written = write_results(model, schedule, out)
        report = out / kept_as().get(REPORT, REPORT)
        lines["Results"] = str(out)
        lines["Report"] = str(report) if report in written else "needs matplotlib (the plot extra)"
    rows = [*lines.items(), *(("Warning", text) for text in schedule.warnings)]
    text = "\n".join(f"{label:<11} {text}" for label, text in rows)
    return schedule.result, summarize(model.case, schedule) | kept_entry(), text
