import shutil

import pytest

import nn2
from short_nights import write_nights


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """Three frames, run with relative paths, and a fourth for tonight. Tests take a copy."""
    root = write_nights(tmp_path_factory.mktemp("nights") / "project")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        nn2.run("early", "out", reference="early/frame0.fits", positions="positions.csv", baseline=":58001", jobs=1)
    return root


@pytest.fixture
def out(first_run, tmp_path):
    """A copy of the run folder, whose frames stay where they are."""
    return shutil.copytree(first_run / "out", tmp_path / "out")
