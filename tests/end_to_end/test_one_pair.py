"""`nn2.subtract` and ``nn2 subtract``."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import nn2
from plain_series import DITHERS, FLUX, SUPERNOVA, ZERO_POINTS, View, aperture, command, draw, write

COUNTS = 10 ** (0.4 * (ZERO_POINTS - 25))
BRIGHT = 10 * FLUX


@pytest.mark.parametrize(("a", "b", "convolved"), [(0, 3, "A"), (3, 0, "B"), (2, 1, "A"), (1, 2, "B")])
def test_a_minus_b_is_in_the_counts_of_a_whichever_is_sharper(a, b, convolved):
    frames = draw(flux=BRIGHT)
    result, (x, y) = nn2.subtract(frames[a][0], frames[b][0]), SUPERNOVA + DITHERS[a]
    assert result.convolved == convolved
    assert aperture(result.difference, x, y, 13) == pytest.approx((BRIGHT[a] - BRIGHT[b]) * COUNTS[a], rel=0.06)
    ratio = COUNTS[b] / COUNTS[a]
    assert result.kernel.sum() == pytest.approx(ratio if convolved == "A" else 1 / ratio, rel=0.02)
    rows, columns = np.indices(result.mask.shape)
    quiet = (result.mask == 0) & (np.hypot(columns - x, rows - y) > 20)
    scaled = result.difference[quiet] / np.sqrt(result.variance[quiet])
    assert quiet.mean() > 0.6 and 0.7 < scaled.std() < 1.1 and np.mean(np.abs(scaled) > 5) < 1e-3


def test_aligned_frames_are_taken_as_they_are():
    (a, _), _, _, (b, _) = draw(flux=BRIGHT, views={3: View()})
    result = nn2.subtract(b, a, aligned=True)
    assert aperture(result.difference, *SUPERNOVA, 13) == pytest.approx(BRIGHT[3] * COUNTS[3], rel=0.06)
    scaled = (result.difference / np.sqrt(result.variance))[20:70, 20:-20]
    assert scaled.std() == pytest.approx(1, abs=0.15)
    with pytest.raises(nn2.NN2Error, match="not aligned"):
        nn2.subtract(a, b[:150], aligned=True)


def test_the_file_has_the_wcs_of_a_and_the_usual_cards(images, tmp_path):
    a, b, output = images / "frame2.fits", images / "frame0.fits", tmp_path / "new/difference.fits"
    assert command("subtract", a, b, "-o", output).returncode == 0
    with fits.open(output) as hdus:
        header = hdus[0].header
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "VARIANCE", "MASK", "KERNEL"]
        assert [header[key] for key in ("TARGET", "TEMPLATE", "CONVOL00")] == [a.name, b.name, "TEMPLATE"]
        assert header["KSUM00"] == pytest.approx(COUNTS[2] / COUNTS[0], rel=0.02)
        assert np.array_equal(hdus[0].data, nn2.subtract(a, b).difference)
    places = [WCS(each).pixel_to_world_values(10, 20) for each in (header, fits.getheader(a))]
    assert np.allclose(*places, rtol=0, atol=1e-8)


def test_refusals(images, tmp_path):
    a, b, output = images / "frame2.fits", images / "frame0.fits", tmp_path / "difference.fits"
    write(tmp_path, [draw(seed=2)[0], (np.ones((64, 80), np.float32), None)], "other")
    (tmp_path / "mine.fits").write_text("mine")
    for arguments, status, words in [
        ((a, tmp_path / "other0.fits", "-o", output), 1, "other0.fits: another field"),
        ((a, tmp_path / "other1.fits", "-o", output), 1, "blank"),
        ((a, tmp_path / "mine.fits", "-o", output), 1, "not a FITS file"),
        ((a, tmp_path / "absent.fits", "-o", output), 1, "absent.fits"),
        ((a, images, "-o", output), 2, "holds 4 images"),
        ((a, b, "-o", tmp_path / "mine.fits"), 2, "--overwrite"),
        ((a, b, "-o", a, "--overwrite"), 2, "one of the inputs"),
        ((a, b, "-o", tmp_path / "mine.fits/difference.fits"), 1, "cannot be written"),
    ]:
        result = command("subtract", *arguments)
        assert result.returncode == status and words in result.stderr, result.stderr
    assert not output.exists() and (tmp_path / "mine.fits").read_text() == "mine"
