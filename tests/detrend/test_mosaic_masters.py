"""Darks and ready-made masters of described cameras."""

import numpy as np
import pytest
from astropy.io import fits

from cfh12k_simulation import DATA, GAINS, HEIGHT, RAW_SHAPE, WIDTH, fringe_pattern, write_cfh12k
from detrend_support import HAMAMATSU_GAINS, ROWS, STRIP, reduce_folder, write_hamamatsu, write_mit
from nn2.model.flags import PixelFlag

CHIPS = (0, 4)


@pytest.mark.parametrize(("dark_s", "biases"), [(100, 3), (400, 3), (100, 0)])
def test_a_mosaic_loses_its_hot_pixels_and_its_glow(tmp_path, dark_s, biases):
    rng = np.random.default_rng(0)
    y, x = np.indices((ROWS, 96))
    hot = (rng.random(y.shape) < 0.01) * rng.uniform(1, 5, y.shape)
    hot[50, 50] = 100
    current = 0.1 + hot + 2 * np.exp(-np.hypot(x, y) / 30)
    for n in range(biases):
        write_mit(tmp_path, 0.0, {"EXPTIME": 0.0}, number=1 + n, kind="BIAS", mjd=53415.1 + n / 99)
    for n in range(5):
        electrons = rng.poisson(current * dark_s)
        write_mit(tmp_path, electrons, {"EXPTIME": dark_s}, number=11 + n, kind="DARK", mjd=53415.2 + n / 99)
    write_mit(tmp_path, rng.poisson(1000 + 100 * current), number=100)
    plan, _, (frame,) = reduce_folder(tmp_path)
    pulls = (frame.pixels - 1000) / np.sqrt(1000 + 100 * current + (4 * 3.13) ** 2)
    good = frame.mask == 0
    assert plan.unused == {}
    assert np.argwhere(frame.mask == PixelFlag.BAD).tolist() == [[50, 50]]
    assert pulls[good].std() < 1.04
    assert abs(pulls[good & (hot > 0)].mean()) < 0.25
    assert abs(pulls[:20, :20].mean()) < 0.25


def write_elixir_masters(truth, split, trimmed, marks):
    """In ADU, on the scale of chip 4, with zeros for the overscan, as the headers of MegaCam's masters describe."""
    bias = np.broadcast_to(6 * np.exp(-np.arange(WIDTH) / 40), (HEIGHT, WIDTH))
    images = {
        "bias.0": lambda chip: bias,
        "dark.300": lambda chip: bias,
        "flat.I": lambda chip: truth.response[chip] * GAINS[4] / GAINS[chip],
        "fringe.I": lambda chip: 100 + 30 * fringe_pattern(chip),
    }
    for number, (label, image_of) in enumerate(images.items()):
        kind = label.partition(".")[0]
        cards = {"DETECTOR": "CFH12K", "OBSTYPE": kind.upper(), "FILTER": "I", "EXPNUM": 500 + number}
        cards |= {"MJD-OBS": 52195.0 + number, "EXPTIME": 0.0 if kind == "bias" else 300.0}
        cards |= {"IMRED_FF": "01Bk03.flat.I"} if kind == "fringe" else {}
        cards |= {"IMCMB_NI": 9} if marks == "cards" else {}
        stem = f"01Bk03.{label}" if marks == "name" else f"m{number}"
        hdus = []
        for chip in CHIPS:
            pixels = np.zeros(RAW_SHAPE, "f4")
            pixels[DATA] = image_of(chip)
            sections = {"DATASEC": f"[6:{WIDTH + 5},5:{HEIGHT + 4}]", "BIASSEC": f"[{WIDTH + 6}:{RAW_SHAPE[1]},*]"}
            header = fits.Header(cards | sections | {"IMAGEID": chip, "GAIN": GAINS[chip]})
            hdus.append(fits.ImageHDU(pixels[DATA] if trimmed else pixels, header))
            if split:
                fits.writeto(truth.images / f"{stem}.{chip:02d}.00.fits", hdus[-1].data, header)
        if not split:
            fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(truth.images / f"{stem}.12.00.fits")


@pytest.mark.parametrize(("split", "trimmed", "marks"), [(False, False, "cards"), (True, True, "name")])
def test_elixirs_masters_are_preferred_and_keep_the_chips_on_one_scale(tmp_path, split, trimmed, marks):
    truth = write_cfh12k(tmp_path, chips=CHIPS, nights=1, exposures=1)
    with_own_masters = reduce_folder(truth.images)[2]
    write_elixir_masters(truth, split, trimmed, marks)
    plan, masters, frames = reduce_folder(truth.images)
    assert len(plan.unused) == 6 * len(CHIPS)
    assert all("ready-made" in reason for reason in plan.unused.values())
    assert not any(master.notes for master in masters.values())
    scale = truth.electrons_per_flux * np.median(truth.response[0])
    assert len(frames) == len(CHIPS)
    for frame, own in zip(frames, with_own_masters, strict=True):
        chip, good = frame.meta.chip, frame.mask == 0
        assert [masters[name].kind for name in plan.uses[frame.name]] == ["bias", "dark", "flat", "fringe"]
        assert (frame.mask[:, truth.bad_columns[chip]] & PixelFlag.BAD).all()
        terms = truth.star_image(frame.meta.exposure, chip), fringe_pattern(chip), np.ones(good.shape)
        stars, fringes, sky = np.linalg.lstsq(np.transpose([term[good] for term in terms]), frame.pixels[good])[0]
        assert stars == pytest.approx(scale, rel=0.01)
        assert frame.pixels[good].mean() == pytest.approx(own.pixels[good].mean(), rel=0.001)
        assert abs(fringes) < 0.001 * sky  # from between 0.01 and 0.03
        sky_pixels = frame.pixels[good & (terms[0] == 0)]
        assert np.std(sky_pixels[sky_pixels < 1.2 * sky]) == pytest.approx(np.sqrt(sky / frame.meta.gain), rel=0.05)


@pytest.mark.parametrize("unit", ["ADU", "electron"])
def test_trimmed_masters_leave_no_steps_between_amplifiers(tmp_path, unit):
    """The bias still holds each amplifier's level. Only the flat's pixels tell whether it has had the gains."""
    response = np.random.default_rng(1).normal(1, 0.02, (ROWS, 4 * STRIP))
    response /= np.median(response)
    pattern = 40.0 * (np.arange(4 * STRIP) % 16 == 3) + np.zeros((ROWS, 1))
    header = fits.getheader(write_hamamatsu(tmp_path, 5000 * response + pattern))
    del header["BZERO"], header["BSCALE"]
    gains = np.repeat(HAMAMATSU_GAINS, STRIP) if unit == "ADU" else 1
    levels = np.repeat([400, 450, 500, 550], STRIP)
    header.update({"DATA-TYP": "DOMEFLAT", "NCOMBINE": 9, "MJD-STR": 55000.1})
    fits.writeto(tmp_path / "f.fits", (response / gains).astype("f4"), header)
    header.update({"DATA-TYP": "BIAS", "BUNIT": unit, "MJD-STR": 55000.2})
    fits.writeto(tmp_path / "b.fits", (levels + pattern / gains).astype("f4"), header)
    _, _, (frame,) = reduce_folder(tmp_path)
    columns = frame.pixels.mean(axis=0)
    assert columns.mean() == pytest.approx(5000, rel=0.002)
    assert np.abs(columns - columns.mean()).max() < 4


@pytest.mark.parametrize(
    ("shape", "cards", "reason"),
    [
        ((ROWS - 4, 96), {"NCOMBINE": 9}, "it has 96×196 pixels, not 96×200"),
        ((ROWS, 96), {}, "nothing says that it is a master"),
    ],
)
def test_a_master_that_does_not_fit_has_its_reason(tmp_path, shape, cards, reason):
    header = fits.getheader(write_mit(tmp_path))
    del header["BZERO"], header["BSCALE"]
    header.update({"DATA-TYP": "DOMEFLAT", "MJD-STR": 53415.1} | cards)
    fits.writeto(tmp_path / "f.fits", np.ones(shape, "f4"), header)
    plan, _, _ = reduce_folder(tmp_path)
    assert plan.recipes == ()
    assert reason in plan.unused["f.fits"]
