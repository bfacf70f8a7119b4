"""A small simulated CFH12K data set: twelve chips of mixed parity, raw or as Elixir leaves them.

The headers follow what other pipelines expect of this camera; no real one was at hand.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

HEIGHT, WIDTH, GAP = 320, 256, 8
RAW_SHAPE, DATA = (HEIGHT + 12, WIDTH + 36), np.s_[4 : 4 + HEIGHT, 5 : 5 + WIDTH]
SCALE_DEG, CENTRE = 0.2056 / 3600, (69.67, -1.5)
DISTORTION = -2.15e-10
EXPTIME, AIRMASS, PHOT_C, PHOT_K = 300.0, 1.3, 26.185, -0.04
GAINS = np.linspace(1.5, 2.2, 12)
EFFICIENCIES = np.array([57, 55, 52, 80, 70, 70, 52, 54, 51, 53, 54, 51]) / 70
SKY, READ_NOISE, FULL_WELL_ADU = 3000.0, 5.0, 60000
DITHERS_PX = [(0, 0), (22, 14), (-16, 26), (13, -21), (-24, -12)]
STARS_PER_CHIP, FIRST_EXPOSURE = 60, 600100
BETA, STAMP_RADIUS = 3.0, 16
TRANSIENT_MARGIN_PX = 50


@dataclass(frozen=True)
class Truth:
    """Fluxes are on the scale where 1 is magnitude 25."""

    images: Path
    catalog: Path
    mjd: np.ndarray
    """Each night's mean mid-exposure time."""
    seeing_px: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
    flux: np.ndarray
    """Of the transients, as [transient, night]. Each is absent on the first or the last night."""
    star_ra: np.ndarray
    star_dec: np.ndarray
    star_flux: np.ndarray
    electrons_per_flux: float
    """In one exposure, on a pixel of response 1."""
    star_xy: dict[tuple[str, int], np.ndarray]
    """For each exposure number and chip, where the stars fall on the trimmed chip."""
    response: np.ndarray
    """The twelve true flats."""
    bad_columns: np.ndarray
    """One for each trimmed chip."""

    def star_image(self, exposure, chip):
        """The constant stars of one chip, without sky or noise."""
        night = (int(exposure) - FIRST_EXPOSURE) // 10
        return _draw_stars(self.star_xy[exposure, chip], self.star_flux, self.seeing_px[night])


def write_cfh12k(
    folder,
    *,
    elixir=False,
    split=False,
    trimmed=False,
    flats=True,
    nights=4,
    exposures=3,
    fringes=0.02,
    chips=range(12),
    transient_chips=range(12),
    seed=1,
):
    """Write ``folder/images`` and ``folder/catalog.csv``, and return the `Truth`.

    `elixir` writes processed frames and no calibrations, `trimmed` without their zeroed overscans; `split` writes
    one file for each chip. `fringes` is their amplitude in raw frames, as a share of the sky. The transients lie in the
    rectangle that holds the `transient_chips`.
    """
    rng = np.random.default_rng(seed)
    truth = _draw_truth(rng, Path(folder), nights, transient_chips)
    truth.images.mkdir(parents=True, exist_ok=True)
    np.savetxt(
        truth.catalog,
        np.c_[truth.star_ra, truth.star_dec, 25 - 2.5 * np.log10(truth.star_flux)],
        "%.8f",
        ",",
        header="ra,dec,mag",
        comments="",
    )
    if not elixir:
        _write_calibrations(rng, truth, chips, flats, split)
    sky = np.c_[np.r_[truth.star_ra, truth.ra], np.r_[truth.star_dec, truth.dec]]
    for night, shot in np.ndindex(nights, exposures):
        number = FIRST_EXPOSURE + 10 * night + shot
        start = truth.mjd[night] + 0.005 * (shot - (exposures - 1) / 2) - EXPTIME / 2 / 86400
        pointing = CENTRE + (DITHERS_PX[shot % len(DITHERS_PX)] + rng.uniform(-6, 6, 2)) * SCALE_DEG
        claimed = pointing + rng.uniform(-8, 8, 2) / 3600
        plane = _on_detector(sky, pointing, rng.normal(0, 0.05))
        electrons = np.r_[truth.star_flux, truth.flux[:, night]] * truth.electrons_per_flux
        level, amplitude = SKY * rng.uniform(0.9, 1.1), 0 if elixir else fringes * SKY * rng.uniform(0.5, 1.5)
        hdus = []
        for chip in chips:
            signs, axis = _place(chip)
            xy = axis + signs * plane
            truth.star_xy[str(number), chip] = xy[: len(truth.star_flux)]
            light = _draw_stars(xy, electrons, truth.seeing_px[night]) + level + amplitude * fringe_pattern(chip)
            signal = _with_noise(rng, light * truth.response[chip])
            header = _chip_header(chip, claimed, elixir and trimmed)
            hdus.append(_elixir(signal, truth, chip, header, trimmed) if elixir else _raw(rng, signal, chip, header))
        _write(truth.images, number, "p" if elixir else "o", _primary(number, "OBJECT", start, EXPTIME), hdus, split)
    return truth


def fringe_pattern(chip):
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    return np.sin(np.hypot(x + 150 + 20 * chip, y - 40 * chip) / 7 + np.sin(x / 70))


def _draw_truth(rng, folder, nights, transient_chips):
    half = np.array([3 * (WIDTH + GAP), HEIGHT + GAP]) + 40
    # A jittered grid keeps the sources apart, so that each one's flux can be checked.
    step = np.sqrt(HEIGHT * WIDTH / STARS_PER_CHIP)
    places = np.mgrid[-half[0] : half[0] : step, -half[1] : half[1] : step].reshape(2, -1).T
    places = rng.permutation(places + rng.uniform(-0.3, 0.3, places.shape) * step)
    middles = np.array([_middle(chip) for chip in transient_chips])
    reach = (np.array([WIDTH, HEIGHT]) + GAP) / 2 - TRANSIENT_MARGIN_PX
    is_inside = (places > middles.min(axis=0) - reach) & (places < middles.max(axis=0) + reach)
    inside = np.flatnonzero(is_inside.all(axis=1))[:8]
    ra, dec = _tangent(CENTRE).wcs_pix2world(places, 0).T
    is_star = ~np.isin(np.arange(len(places)), inside)
    fading = np.linspace(1, 0, nights)
    curves = np.array([fading if n % 2 else fading[::-1] for n in range(len(inside))])
    y, x = np.mgrid[-1 : 1 : HEIGHT * 1j, -1 : 1 : WIDTH * 1j]
    response = EFFICIENCIES[:, None, None] * (1 - 0.03 * x**2 + 0.02 * y) * rng.normal(1, 0.01, (12, HEIGHT, WIDTH))
    bad_columns = rng.integers(10, WIDTH - 10, 12)
    response[np.arange(12), :, bad_columns] *= 0.2
    return Truth(
        images=folder / "images",
        catalog=folder / "catalog.csv",
        mjd=52200.4 + 3.0 * np.arange(nights),
        seeing_px=np.resize([3.4, 4.2, 3.0, 3.8, 4.6], nights),
        ra=ra[inside],
        dec=dec[inside],
        flux=curves * 10 ** (-0.4 * (np.linspace(20.5, 22, len(inside))[:, None] - 25)),
        star_ra=ra[is_star],
        star_dec=dec[is_star],
        star_flux=10 ** (-0.4 * (rng.uniform(18.5, 22.5, is_star.sum()) - 25)),
        electrons_per_flux=GAINS[4] * EXPTIME * 10 ** (0.4 * (PHOT_C + PHOT_K * (AIRMASS - 1) - 25)),
        star_xy={},
        response=response,
        bad_columns=bad_columns,
    )


def _tangent(pointing):
    """Pixels east and north of the pointing."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], pointing
    wcs.wcs.crpix, wcs.wcs.cdelt = [1, 1], [SCALE_DEG] * 2
    return wcs


def _on_detector(sky, pointing, rotation_deg):
    z = _tangent(pointing).wcs_world2pix(sky, 0) @ [1, 1j] * np.exp(1j * np.radians(rotation_deg))
    z /= 1 + DISTORTION * np.abs(z) ** 2
    return np.c_[z.real, z.imag]


def _place(chip):
    """Whether x runs east and y north, and the 0-based pixel of the optical axis on the trimmed chip."""
    signs = np.array([-1 if chip in (2, 3) else 1, -1 if chip < 6 else 1])
    return signs, (np.array([WIDTH, HEIGHT]) - 1) / 2 - signs * _middle(chip)


def _middle(chip):
    """Pixels east and north of the optical axis."""
    return np.array([(chip % 6 - 2.5) * (WIDTH + GAP), (0.5 if chip < 6 else -0.5) * (HEIGHT + GAP)])


def _draw_stars(xy, electrons, fwhm_px):
    """Moffat profiles, brought to zero at the stamp's edge."""
    margin = 2 * STAMP_RADIUS + 1
    image = np.zeros((HEIGHT + 2 * margin, WIDTH + 2 * margin))
    near = ((xy > -STAMP_RADIUS) & (xy < np.array([WIDTH, HEIGHT]) + STAMP_RADIUS)).all(axis=1)
    whole = np.rint(xy[near]).astype(int)
    dx, dy = (np.arange(-STAMP_RADIUS, STAMP_RADIUS + 1) - part[:, None] for part in (xy[near] - whole).T)
    alpha2 = fwhm_px**2 / (4 * (2 ** (1 / BETA) - 1))
    stamps = (1 + (dx[:, None, :] ** 2 + dy[:, :, None] ** 2) / alpha2) ** -BETA
    stamps = np.maximum(stamps - (1 + (STAMP_RADIUS - 0.5) ** 2 / alpha2) ** -BETA, 0)
    stamps *= (electrons[near] / stamps.sum(axis=(1, 2)))[:, None, None]
    for (x, y), stamp in zip(whole + margin - STAMP_RADIUS, stamps, strict=True):
        image[y : y + margin, x : x + margin] += stamp
    return image[margin:-margin, margin:-margin]


def _with_noise(rng, electrons):
    return electrons + np.sqrt(electrons) * rng.standard_normal(electrons.shape, np.float32)


def _primary(number, kind, start, exptime):
    cards = {"TELESCOP": "CFHT 3.6m", "INSTRUME": "CFH12K Mosaic", "DETECTOR": "CFH12K", "EXPNUM": number}
    cards |= {"OBSTYPE": kind, "FILTER": "I", "MJD-OBS": start, "EXPTIME": exptime, "AIRMASS": AIRMASS}
    return fits.Header(cards)


def _chip_header(chip, pointing, trimmed):
    signs, axis = _place(chip)
    crpix = axis + 1 + (0 if trimmed else np.array([DATA[1].start, DATA[0].start]))
    cards = {"EXTNAME": f"chip{chip:02d}", "IMAGEID": chip, "GAIN": GAINS[chip], "SATURATE": FULL_WELL_ADU}
    cards["DATASEC"] = f"[1:{WIDTH},1:{HEIGHT}]" if trimmed else f"[6:{WIDTH + 5},5:{HEIGHT + 4}]"
    cards["BIASSEC"] = f"[{WIDTH + 6}:{RAW_SHAPE[1]},2:{RAW_SHAPE[0]}]"
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": pointing[0], "CRVAL2": pointing[1]}
    cards |= {"CRPIX1": crpix[0], "CRPIX2": crpix[1], "CD1_1": signs[0] * SCALE_DEG, "CD2_2": signs[1] * SCALE_DEG}
    return fits.Header(cards | {"CD1_2": 0.0, "CD2_1": 0.0, "EQUINOX": 2000.0})


def _raw(rng, electrons, chip, header):
    frame = rng.standard_normal(RAW_SHAPE, np.float32) * (READ_NOISE / GAINS[chip])
    frame += 900 + 40 * chip + rng.normal(0, 5) + 3 * np.sin(np.arange(RAW_SHAPE[0]) / 150)[:, None]
    # The bias falls along the row, which only bias frames can tell.
    frame[DATA] += electrons / GAINS[chip] + 6 * np.exp(-np.arange(WIDTH) / 40)
    return np.clip(frame, 0, FULL_WELL_ADU).round().astype(np.uint16), header


def _elixir(electrons, truth, chip, header, trimmed):
    """On the scale of chip 4, with zeros for bad pixels and the overscan."""
    frame = np.zeros(RAW_SHAPE)
    frame[DATA] = np.minimum(electrons / truth.response[chip] / GAINS[4], FULL_WELL_ADU)
    frame[DATA][:, truth.bad_columns[chip]] = 0
    header.update(IMRED_FF="01Bk03.flat.I", PHOT_C=PHOT_C, PHOT_CS=0.02, PHOT_K=PHOT_K)
    return (frame[DATA] if trimmed else frame).round().astype(np.uint16), header


def _write_calibrations(rng, truth, chips, flats, split):
    kinds = [("BIAS", "b", 0.0)] * 3 + [("FLAT", "f", level) for level in (30000.0, 40000.0, 50000.0) if flats]
    for n, (kind, suffix, level) in enumerate(kinds):
        hdus = [
            _raw(rng, _with_noise(rng, level * truth.response[chip]), chip, _chip_header(chip, CENTRE, False))
            for chip in chips
        ]
        primary = _primary(600001 + n, kind, truth.mjd[0] - 0.2 + n / 1000, 5.0 if level else 0.0)
        _write(truth.images, 600001 + n, suffix, primary, hdus, split)


def _write(folder, number, suffix, primary, hdus, split):
    if split:
        for pixels, header in hdus:
            fits.writeto(folder / f"{number}{suffix}{header['IMAGEID']:02d}.fits", pixels, primary + header)
    else:
        whole = fits.HDUList([fits.PrimaryHDU(header=primary), *(fits.ImageHDU(*each) for each in hdus)])
        whole.writeto(folder / f"{number}{suffix}.fits")
