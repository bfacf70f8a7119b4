import pytest

import nn2
from small_run import small_run


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return small_run(tmp_path_factory)


@pytest.fixture(scope="session")
def run(small):
    return nn2.open_run(small.folder)
