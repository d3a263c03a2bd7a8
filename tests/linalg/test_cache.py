"""The kernel cache: used when fresh, dropped when any source changes, and never in the way."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nnclib
from nnclib._jit import cache

PROGRAM = "from nnclib.linalg import ratio_test; print(ratio_test([0], [0], [4], [2], 9, 0))"


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(nnclib.__file__).parent, tmp_path / "nnclib", ignore=ignored)


def run(package, prelude="", **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, "-c", prelude + PROGRAM],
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


def test_a_damaged_file_is_a_miss_and_is_mended(package):
    run(package)
    indexes, (data,) = sorted(package.rglob("*.nbi")), package.rglob("*ratio_test*.nbc")
    for index in indexes:
        if "ratio_test" not in index.name:
            index.write_bytes(index.read_bytes()[:30])
    code = bytearray(data.read_bytes())
    code[len(code) // 4] ^= 1  # which still unpickles
    data.write_bytes(code)
    assert run(package) == ("(2.0, 0)", True)
    assert run(package) == ("(2.0, 0)", False)


def test_a_moved_read_only_install_with_other_line_ends_uses_its_cache(package, tmp_path):
    run(package)
    for source in package.rglob("*.py"):
        source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "moved").mkdir()
    moved = package.rename(tmp_path / "moved" / "nnclib")
    # Root may write anywhere, so the refusal is staged.
    refuse = "import tempfile; tempfile.TemporaryFile = lambda dir: open(dir, 'w'); "
    assert run(moved, refuse, XDG_CACHE_HOME=str(tmp_path / "empty")) == ("(2.0, 0)", False)


def test_kernels_still_compile_when_numba_is_switched_off(package):
    assert run(package, NUMBA_DISABLE_JIT="1") == ("(2.0, 0)", True)


@pytest.mark.parametrize(
    "line",
    ["from nnclib.a.b.c import f", "import nnclib.a.b.c", "from nnclib.a.b import (\n    c,\n)"],
)
def test_the_digest_follows_every_form_of_import_into_subfolders(line, tmp_path, monkeypatch):
    (folder := tmp_path / "nnclib" / "a" / "b").mkdir(parents=True)
    (folder / "__init__.py").touch()
    (tmp_path / "nnclib" / "top.py").write_bytes(f"{line}\n".replace("\n", "\r\n").encode())
    monkeypatch.setattr(cache, "ROOT", tmp_path)
    for name in "_source_file", "_read", "source_digest":  # without their memory
        monkeypatch.setattr(cache, name, getattr(cache, name).__wrapped__)
    digests = set()
    for text in "f = 1", "f = 2":
        (folder / "c.py").write_text(text)
        digests.add(cache.source_digest("nnclib.top"))
    assert len(digests) == 2
