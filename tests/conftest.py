import os
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
LONGEST_FIRST = "test_manual.py", "test_compilation.py", "end_to_end", "format", "nightly", "steps", "validation", "vet"
"""These start first, so that only short files are left at the end and the workers finish together."""
SHARING_A_RUN = {"export": "small_run", "report": "small_run"}
"""Folders whose tests use one costly run."""


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in its own hook
def pytest_collection_modifyitems(items):
    """Keep the tests that share fixtures on one worker, or each worker would build them."""
    for item in items:
        group = SHARING_A_RUN.get(_top_of(item), item.path.relative_to(TESTS).as_posix())
        item.add_marker(pytest.mark.xdist_group(group))
    ranks = {name: rank for rank, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: ranks.get(_top_of(item), len(ranks)))


def _top_of(item):
    return item.path.relative_to(TESTS).parts[0]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real telescope series, which are not part of the repository."""
    folder = os.environ.get("NN2_TEST_DATA")
    if not folder:
        pytest.skip("NN2_TEST_DATA does not name the folder of real telescope series")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def no_proxy():
    """The tests' own servers are reached directly."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        yield
