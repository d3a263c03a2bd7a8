"""Runs the examples in the manual's pages, and checks that the API reference is current."""

import doctest
import importlib
import operator
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from nnclib.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    ("page", "least"),
    [
        ("formats", 11),
        ("command", 1),
        ("derivatives", 1),
        ("scenarios", 3),
        ("solving", 3),
        ("toolkit", 4),
        ("../README", 1),
    ],
)
def test_the_examples_run_and_print_what_the_page_says(page, least, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, examples = {}, 0
    for file, language, code in BLOCK.findall((ROOT / "docs" / f"{page}.md").read_text("utf-8")):
        if file:
            Path(file).write_text(code)
        elif language == "sh" and code.startswith("nnclib"):
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("nnclib"))) == 0, line
            examples += 1
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, names, page, None, 0)
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names, examples = session.globs, examples + 1
        elif "__main__" in code:
            Path("script.py").write_text(code)
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            subprocess.run([sys.executable, "script.py"], env=environment, check=True)
            examples += 1
    assert examples >= least


def test_the_api_reference_matches_the_docstrings():
    page = runpy.run_path(str(ROOT / "docs" / "api.py"))["page"]()
    assert page == (ROOT / "docs" / "api.md").read_text("utf-8"), "run make docs"


def test_the_architecture_page_names_only_what_exists():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    places = re.findall(r"`(\w+(?:/\w+)+\.py)(?::([\w.]+))?`", text)
    assert len(places) > 25
    for file, name in places:
        module = importlib.import_module("nnclib." + file[:-3].replace("/", "."))
        assert not name or operator.attrgetter(name)(module)


def test_every_entry_of_the_api_reference_has_its_text():
    page = runpy.run_path(str(ROOT / "docs" / "api.py"))["page"]()
    assert "Solve each scenario" in page  # a function that has overloads
    assert not re.findall(r"^### .*(?=\n\n(?:#|- `|- Fields)|\n\Z)", page, re.MULTILINE)
    assert not re.findall(r"^- `[^`]*`(?:, \*compiled\*)?$", page, re.MULTILINE)
