"""Each example checks its own answer against an independent one."""

import ast
import runpy
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_runs_on_public_names_alone(path, capsys):
    for node in ast.walk(ast.parse(path.read_text())):
        assert "._" not in (getattr(node, "module", None) or "")
        assert not getattr(node, "attr", "").startswith("_")
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
