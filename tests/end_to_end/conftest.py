import shutil

import pytest

import nn2
import plain_series


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    return plain_series.write(tmp_path_factory.mktemp("plain") / "images", plain_series.draw())


@pytest.fixture(scope="session")
def clean(images):
    """An undisturbed run with default settings. Tests leave it as it is."""
    return nn2.run(images, images.parent / "run", jobs=1)


@pytest.fixture
def finished(clean, tmp_path):
    """A copy of its folder."""
    return shutil.copytree(clean.folder, tmp_path / "run")
