import pytest

from small_run import small_run


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return small_run(tmp_path_factory)
