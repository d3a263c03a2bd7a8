from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--data", help="folder of reference data; tests that need it skip without it")
    parser.addoption("--problems", type=int, default=300, help="how many random problems to solve")


@pytest.fixture(scope="session")
def data(request):
    """The folder of reference data that ``--data`` names."""
    folder = request.config.getoption("--data")
    if folder is None or not Path(folder).is_dir():
        pytest.skip("needs the reference data: name its folder with --data=DIR")
    return Path(folder).resolve()
