"""The kernel cache: used when fresh, dropped when any source changes, optional when unwritable."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nnclib

PROGRAM = "from nnclib.linalg import ratio_test; print(ratio_test([0], [0], [4], [2], 9, 0))"


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(nnclib.__file__).parent, tmp_path / "nnclib", ignore=ignored)


def run(package, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=package.parent,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.strip(), "compiling" in done.stderr


def test_a_change_to_a_callee_in_another_file_is_noticed(package):
    assert run(package) == ("(2.0, 0)", True)
    assert run(package) == ("(2.0, 0)", False)
    source = package / "linalg" / "_sparse.py"
    source.write_text(source.read_text().replace("return largest\n", "return 1e99\n"))
    assert run(package) == ("(9.0, -1)", True)


def test_it_works_where_no_folder_is_writable(package):
    blocked = package / "linalg" / "__pycache__"
    blocked.touch()  # a file, under which not even root can write
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked))
    assert run(package, **nowhere) == ("(2.0, 0)", True)
    assert not list(package.rglob("*.nbi"))
