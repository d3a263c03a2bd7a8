"""Runs the examples in the pages on formats, the command and scenarios."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from nnclib.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(("page", "least"), [("formats", 11), ("command", 1), ("scenarios", 3)])
def test_the_examples_run_and_print_what_the_page_says(page, least, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, examples = {}, 0
    for file, language, code in BLOCK.findall((ROOT / "docs" / f"{page}.md").read_text("utf-8")):
        if file:
            Path(file).write_text(code)
        elif language == "sh":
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
