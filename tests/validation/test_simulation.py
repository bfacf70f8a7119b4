import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from nn2.errors import StoreError
from nn2.validation import demo
from nn2.validation.rendering import Moffat, add_galaxies, add_stamp, disc_spectra
from nn2.validation.simulation import draw_field, f0438_conditions, write_field


def test_a_moffat_has_its_width_and_centre():
    stamp = Moffat(8.0, 1.0, 0.0).stamp(0, 0)
    middle = len(stamp) // 2
    assert stamp.sum() == pytest.approx(1)
    assert stamp[middle, middle + 4] / stamp[middle, middle] == pytest.approx(0.5, abs=0.01)
    y, x = np.indices(stamp.shape) - middle
    moved = Moffat(8.0, 0.8, 1.0).stamp(0.3, -0.2)
    assert ((moved * x).sum(), (moved * y).sum()) == pytest.approx((0.3, -0.2), abs=0.005)


def test_a_galaxy_has_its_flux_and_centre():
    image, spectra = np.zeros((100, 120)), disc_spectra(np.array([3.0]), np.array([0.5]), np.array([0.7]))
    add_galaxies(image, Moffat(3.0, 1.0, 0.0), np.array([[60.4, 48.7]]), np.array([200.0]), spectra)
    y, x = np.indices(image.shape)
    assert image.sum() == pytest.approx(200)
    assert ((image * x).sum() / 200, (image * y).sum() / 200) == pytest.approx((60.4, 48.7), abs=0.01)


@pytest.mark.parametrize(("x", "y", "inside"), [(0, 0, 9), (11, 3, 15), (-3, 3, 0), (-30, 3, 0), (5, 40, 0)])
def test_a_stamp_is_cut_at_the_edge(x, y, inside):
    image = np.zeros((8, 12))
    add_stamp(image, np.ones((5, 5)), x, y)
    assert image.sum() == inside


def test_a_supernova_is_where_and_as_bright_as_the_truth_says():
    (frame,), truth = draw_field((260, 300), epochs=[7], supernovae=4, seed=3)
    n = np.argmax(truth.flux[:, 0] * ~truth.hosted)
    x, y = WCS(frame.header).world_to_pixel_values(truth.ra[n], truth.dec[n])
    radius = np.hypot(*(np.indices(frame.shape) - np.array([y, x])[:, None, None]))
    counts = np.sum(frame.data[radius < 7] - np.median(frame.data[radius < 20]))
    assert (x, y) == pytest.approx((truth.x[n], truth.y[n]))
    assert counts * 10 ** (0.4 * (25 - frame.header["MAGZERO"])) == pytest.approx(truth.flux[n, 0], rel=0.1)


def test_more_epochs_leave_the_others_as_they_were(tmp_path):
    few = write_field(tmp_path / "few", (120, 140), [1, 5], bands=("r", "i"))
    more = write_field(tmp_path / "more", (120, 140), [1, 2, 5], bands=("r", "i"))
    assert few.band == ("r", "i", "r", "i")
    assert len(more.table()) == 6 * 6
    assert few.mjd[2] == f0438_conditions()["mjd"][4]
    for name in few.names:
        assert np.array_equal(fits.getdata(tmp_path / "few" / name), fits.getdata(tmp_path / "more" / name))


@pytest.fixture
def small_demo(monkeypatch):
    monkeypatch.setattr(demo, "draw_field", lambda: draw_field((120, 140), [1, 2]))


def test_the_demo_does_not_write_its_frames_twice(tmp_path, small_demo):
    paths, _ = demo.write_demo_field(tmp_path)
    before = paths[0].stat()
    paths[1].unlink()
    demo.write_demo_field(tmp_path)
    assert (paths[0].stat().st_ino, paths[0].stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert paths[1].exists()


def test_the_demo_leaves_a_foreign_file_alone(tmp_path, small_demo):
    (tmp_path / "truth.ecsv").write_text("mine")
    with pytest.raises(StoreError, match="will not overwrite"):
        demo.write_demo_field(tmp_path)
    with pytest.raises(StoreError, match="must be a folder"):
        demo.write_demo_field(tmp_path / "truth.ecsv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
