"""Whatever form the frames take, the supernova is found blind and has its light curve."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import nn2
from plain_series import (
    EXPTIME,
    FLUX,
    SKY,
    SUPERNOVA,
    ZERO_POINTS,
    View,
    draw,
    nearest,
    pulls,
    without,
    without_wcs,
    write,
)  # fmt: skip


def reduce(folder, frames):
    images = write(folder / "images", frames)
    return nn2.run(images, folder / "run", reference=images / "frame0.fits", jobs=1)


def only_curve(run, position=SUPERNOVA, within_px=0.3):
    assert run.epochs["used"].all() and not run.failures, run.epochs
    found = nearest(run, *position, within_px)
    assert len(run.candidates) == 1, run.candidates
    return run.lightcurve(found["id"])


def sky_subtracted(n, pixels, header):
    return pixels - SKY, without(header, "GAIN")


def per_second(n, pixels, header):
    header.update(BUNIT="count/s", PHOTZP=ZERO_POINTS[n] - 2.5 * np.log10(EXPTIME))
    return pixels / EXPTIME, header


def blank_borders(n, pixels, header):
    pixels[: 9 + 3 * n] = pixels[:, -14:] = np.nan if n % 2 else 0
    return pixels, header


def no_wcs(n, pixels, header):
    return pixels, without_wcs(header)


def wrong_wcs(n, pixels, header):
    header["CRVAL1"] += [0, 0.05, 40, 0][n]
    return pixels, header


def undeclared_saturation(n, pixels, header):
    return np.minimum(pixels, 7000), header


def wrapped_integers(n, pixels, header):
    header.update(PHOTZP=ZERO_POINTS[n] + 2.5 * np.log10(2), GAIN=header["GAIN"] / 2)
    return np.rint(2 * pixels).astype(np.int32).astype(np.int16), header


def bias_pedestal(n, pixels, header):
    return pixels + 5000, header


def sky_gradient(n, pixels, header):
    y, x = np.indices(pixels.shape)
    return pixels + (0.5 * n * x - 0.3 * y + 0.002 * (x - 100) ** 2).astype(np.float32), header


def smoothed(n, pixels, header):
    return gaussian_filter(pixels, 1.0), header


def no_times(n, pixels, header):
    return pixels, without(header, "MJD*")


FORMS = [
    (sky_subtracted, wrong_wcs),
    (per_second, no_times),
    (bias_pedestal, no_wcs),
    (blank_borders,),
    (undeclared_saturation,),
    (wrapped_integers,),
    (sky_gradient,),
    (smoothed,),
]
"""A change of the header's WCS or time shares its run with a change of the pixels."""


@pytest.mark.parametrize("changes", FORMS, ids=lambda changes: "-".join(change.__name__ for change in changes))
def test_the_same_photons_in_another_form_give_the_same_curve(tmp_path, clean, changes):
    frames = draw()
    for change in changes:
        frames = [change(n, *frame) for n, frame in enumerate(frames)]
    curve = only_curve(reduce(tmp_path, frames))
    expected = clean.lightcurve(1)
    assert np.abs(pulls(curve, expected["flux"])).max() < 1
    assert np.allclose(curve["fluxerr"], expected["fluxerr"], rtol=0.25)
    assert np.ma.getmaskarray(curve["mjd"]).all() == (no_times in changes)


TURNED = {1: View((3, 4), 37, pixel=1.3), 2: View((-2, 5), 200, True), 3: View((0, 0), 90, True, 0.8, (270, 250))}
TELESCOPES = {
    "plain": {},
    "turned, mirrored and rescaled": {"views": TURNED},
    "partial overlap": {"views": {1: View((80, 10)), 2: View((-75, -20)), 3: View((5, 70))}},
    "sharp": {"fwhm_px": 1.7},
    "five stars": {"stars": 5},
    "huge host": {"host": 3},
    "at the pole": {"centre": (0.0, 89.999), "views": TURNED},
}


@pytest.mark.parametrize("name", TELESCOPES)
def test_another_telescope_gives_the_true_curve(tmp_path, name):
    curve = only_curve(reduce(tmp_path, draw(**TELESCOPES[name])))
    assert np.abs(pulls(curve, FLUX)).max() < 3.5
    assert curve["fluxerr"].max() < 0.04 * FLUX.max()


def test_stars_of_15_pixels(tmp_path):
    run = reduce(tmp_path, draw(fwhm_px=12, zoom=3, flux=4 * FLUX))
    curve = only_curve(run, 3 * np.array(SUPERNOVA) + 1, within_px=1)
    assert np.median(run.epochs["seeing_px"]) == pytest.approx(14.1, rel=0.1)
    assert np.abs(pulls(curve, 4 * FLUX)).max() < 3.5


def test_pixels_twice_as_large_and_half_as_large(tmp_path, caplog):
    caplog.set_level("INFO", "nn2")
    views = {1: View(pixel=2, shape=(110, 120)), 3: View(pixel=0.5, shape=(400, 460))}
    assert np.abs(pulls(only_curve(reduce(tmp_path, draw(fwhm_px=4, views=views))), FLUX)).max() < 3.5
    assert re.findall(r"(\d+) (?:more )?variables? set free", caplog.text) == ["1"]


def test_a_source_is_measured_in_the_epochs_that_cover_it(tmp_path):
    curve = only_curve(reduce(tmp_path, draw(views={3: View((125, 0))})))
    assert np.ma.getmaskarray(curve["flux"]).tolist() == [False, False, False, True] and curve["flags"][3]
    assert np.abs(pulls(curve[:3], FLUX[:3])).max() < 3.5


def test_with_no_zero_point_fluxes_are_counts_of_the_reference(tmp_path, caplog):
    curve = only_curve(reduce(tmp_path, [(pixels, without(header, "PHOTZP")) for pixels, header in draw()]))
    assert curve["zp"].mask.all() and "fluxes are counts of frame0.fits" in caplog.text
    assert np.abs(pulls(curve, FLUX * 10 ** (0.4 * (ZERO_POINTS[0] - 25)))).max() < 3.5


def test_equal_times_are_one_warning_and_lose_no_frame(tmp_path, caplog):
    frames = draw()
    for _, header in frames:
        header["MJD-AVG"] = 58000.3
    assert np.abs(pulls(only_curve(reduce(tmp_path, frames)), FLUX)).max() < 3.5
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert len(warnings) == 1 and "same time" in warnings[0] and "--manifest" in warnings[0]


def test_bands_are_solved_apart_and_share_their_candidates(tmp_path):
    write(tmp_path / "images", draw(band="g", flux=np.zeros(4)), "g")
    run = reduce(tmp_path, draw())
    assert len(only_curve(run)) == 8 and len(run.pairs) == 12
    assert np.abs(pulls(run.lightcurve(1, "r"), FLUX)).max() < 3.5
    assert np.abs(pulls(run.lightcurve(1, "g"), 0)).max() < 3.5
    with pytest.raises(nn2.NN2Error, match="g, r"):
        run.matrices(1)


def test_two_frames_are_enough(tmp_path):
    run = reduce(tmp_path, draw()[::2])
    assert np.abs(pulls(only_curve(run), FLUX[::2])).max() < 3.5 and run.matrices(1).dof == 0
