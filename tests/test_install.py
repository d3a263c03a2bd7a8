"""Installed outside the checkout, from a wheel and from a git URL, it solves the cascade."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The dependencies, and the build backend, are those of the environment that runs the tests.
OFFLINE = "--no-deps", "--no-build-isolation", "--no-index", "--quiet"


def run(*command, **keywords):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done


def pip(*arguments):
    run(sys.executable, "-m", "pip", *arguments, *OFFLINE)


def files(folder):
    found = (
        path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts
    )
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
def test_a_wheel_and_a_git_url_install_a_working_command(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "nnclib", source / "nnclib", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, source)
    identity = (
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    )
    for step in ["init"], ["add", "."], [*identity, "commit", "-m", "copy"]:
        run("git", *step, cwd=source)

    pip("wheel", source, "--wheel-dir", tmp_path)
    pip("install", *tmp_path.glob("*.whl"), "--target", tmp_path / "from_wheel")
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path / "from_git")
    for site in "from_wheel", "from_git":
        assert files(tmp_path / site / "nnclib") == files(ROOT / "nnclib")

    # The two copies are alike, so one cold run speaks for both.
    site, environment = (
        tmp_path / "from_git",
        {k: v for k, v in os.environ.items() if "NUMBA" not in k},
    )
    away = {"cwd": tmp_path, "env": environment | {"PYTHONPATH": str(site)}}
    run(site / "bin" / "nnclib", "example", "cascade", "case", **away)
    first, second = (run(site / "bin" / "nnclib", "solve", "case", **away) for _ in range(2))
    assert "925,866.41" in first.stdout
    assert "compiling" in first.stderr
    assert "compiling" not in second.stderr
    assert list(site.rglob("*.nbi"))
