import resource

import pytest
from matplotlib.figure import Figure

import nn2
from nn2.errors import NN2Error
from nn2.output.figure import save_figure


@pytest.mark.parametrize("name", ["a.pdf", "a.png", "a.svg"])
def test_a_figure_that_does_not_fit_on_the_disk_leaves_the_earlier_one(tmp_path, name):
    figure = Figure()
    figure.subplots().plot([1, 2])
    save_figure(figure, tmp_path / name)
    earlier = (tmp_path / name).read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(NN2Error, match=f"{name}: cannot be written"):
            save_figure(figure, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_a_run_folder_on_a_loop_of_links_is_refused(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(NN2Error, match="loop: cannot be written"):
        nn2.run(tmp_path / "a.fits", tmp_path / "loop", jobs=1)
    with pytest.raises(NN2Error, match="loop"):
        nn2.open_run(tmp_path / "loop")


def test_a_run_folder_too_deep_to_make_is_refused(tmp_path):
    with pytest.raises(NN2Error, match=r"(?i)choose another"):
        nn2.run(tmp_path / "a.fits", tmp_path / ("d/" * 1100), jobs=1)
