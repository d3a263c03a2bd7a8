import json
import os
from pathlib import Path

import pytest

from nnclib import cli
from nnclib.io._text import write_atomically
from tests.io.samples import DIMACS, write


@pytest.fixture
def hold(monkeypatch, tmp_path):
    """Makes a file behave as on Windows while a spreadsheet has it open."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "a.min", DIMACS)
    Path("out").mkdir()

    def hold(name):
        def refusing(function):
            def call(*paths, **keywords):
                if Path(paths[-1]).name == name:
                    raise PermissionError(13, "Access is denied")
                return function(*paths, **keywords)

            return call

        monkeypatch.setattr(os, "replace", refusing(os.replace))
        monkeypatch.setattr(os, "unlink", refusing(os.unlink))
        return write(Path("out"), name, "old")

    return hold


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("name", ["flows.csv", "result.npz", "summary.json"])
def test_results_are_kept_beside_a_file_that_is_held_open(hold, capsys, name):
    held = hold(name)
    taken, kept = (held.with_stem(f"{held.stem}.{number}") for number in (1, 2))
    taken.write_text("mine")
    assert cli.main(["solve", "a.min", "--out", "out", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["kept_as"] == {name: kept.name}
    assert f"{held} cannot be replaced" in err
    assert f"The new results are in {kept}" in err
    assert (held.read_text(), taken.read_text()) == ("old", "mine")
    assert kept.stat().st_size > 20
    assert len(list(Path("out").iterdir())) == 6


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("name", ["dispatch.csv", "summary.json"])
def test_so_are_those_of_a_hydrothermal_case(hold, capsys, monkeypatch, name):
    monkeypatch.setattr("nnclib.io.hydrothermal._output.find_spec", lambda _: None)
    held = hold(name)
    kept = held.with_stem(f"{held.stem}.1")
    cli.main(["example", "cascade", "case"])
    capsys.readouterr()
    assert cli.main(["solve", "case", "--out", "out", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["kept_as"] == {name: kept.name}
    assert str(kept) in err
    assert held.read_text() == "old"
    assert "period" in kept.read_text()


def test_a_program_gets_the_error(hold):
    with pytest.raises(PermissionError, match=r"a\.txt"):
        write_atomically(hold("a.txt"), "new")
    assert [each.name for each in Path("out").iterdir()] == ["a.txt"]
