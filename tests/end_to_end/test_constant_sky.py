"""The stack, the constant sources, the hosts and the classes of one small field."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage, signal

import nn2
from simulators.small_series import CURVE, FINE, ZERO_POINT, Field, Record, header, place, psf, write_series

UNIT = 10 ** (0.4 * (ZERO_POINT - 25))
"""Electrons in a flux of 1."""
FIELD = Field(7)
HOST, ACTIVE = (24.0, -18.0, 2e5, 6, 1, 0.6), (-100.0, -90.0, 1e5, 4, 1, 0.8)
WAVE = np.array([0.2, 1, 0, 0.8, 0.1, 0.9])
VARIABLES = {
    "supernova": Record(x=31.3, y=-22.6, flux=30000 * CURVE),
    "hostless": Record(x=-84.4, y=67.2, flux=30000 * CURVE),
    "nucleus": Record(x=ACTIVE[0], y=ACTIVE[1], flux=10000 * WAVE),
    "star": Record(x=110.2, y=100.7, flux=30000 + 10000 * WAVE),
}
MOVER = Record(x=-60 + 21.0 * np.arange(6), y=120 + 4.0 * np.arange(6), flux=20000 * np.array([0, 0, 1, 1, 1, 0]))
FIELD.galaxies, FIELD.transients = [HOST, ACTIVE], [*VARIABLES.values()]
STARS = [
    star for star in FIELD.scatter(45, 3e3, 3e5, reach=175) if np.hypot(star.x - MOVER.x, star.y - MOVER.y).min() > 20
]
FIELD.stars = [*STARS, MOVER]
for _frame, _days in zip(FIELD.frames, (0, 6, 12, 12.02, 12.04, 18), strict=True):
    _frame.mjd = 60000.2 + _days
WRONG_FRAME = 2
FIELD.frames[WRONG_FRAME].cards = {"CRVAL2": 1.5 / 3600}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("constant_sky")
    write_series(FIELD, "constant sky", folder)
    return nn2.run(folder / "images", folder / "out", reference=folder / "images/epoch1.fits", jobs=1)


@pytest.fixture(scope="module")
def stack(run):
    """Its header and planes; and at each pixel, the flux of a point source and the error that the variance gives it."""
    with fits.open(run.folder / "stacks/r00c00_r.fits", memmap=False) as hdus:
        image, variance, star = (hdus[name].data.astype(float) for name in ("PRIMARY", "VARIANCE", "PSF"))
        weights = star[::-1, ::-1] / np.sum(star**2)
        flux, flux_variance = (
            signal.fftconvolve(image, weights, "same"),
            signal.fftconvolve(variance, weights**2, "same"),
        )
        return Record(header=hdus[0].header, flux=flux, error=np.sqrt(flux_variance))


def on_sky(x, y):
    first = FIELD.frames[0]
    return WCS(header(first), fix=False).pixel_to_world(*place(first, x, y))


def pixel_of(stack, x, y):
    column, row = np.rint(WCS(stack.header, fix=False).world_to_pixel(on_sky(x, y))).astype(int)
    return row, column


def row_at(table, x, y):
    (row,) = table[np.hypot(*(np.c_[table["x"], table["y"]] - place(FIELD.frames[0], x, y)).T) < 1]
    return row


def flux_error(frame):
    """Of a faint star on blank sky, in electrons."""
    return np.sqrt((frame.sky + frame.read_noise**2) / np.sum(psf(frame)[0] ** 2)) * FINE / frame.throughput


def test_the_stack_is_as_deep_as_its_epochs_allow_and_as_its_variance_says(stack):
    is_clear = np.ones(stack.flux.shape, bool)
    for source in [*STARS, *VARIABLES.values()]:
        is_clear[pixel_of(stack, source.x, source.y)] = False
    is_blank = ndimage.distance_transform_edt(is_clear) > 25
    is_blank &= np.pad(np.ones(np.subtract(is_blank.shape, 60), bool), 30)
    is_blank &= stack.error < 1.05 * np.median(stack.error)  # the mover's places lack an epoch
    allowed = sum(flux_error(frame) ** -2 for frame in FIELD.frames) ** -0.5 / UNIT
    assert np.std(stack.flux[is_blank]) == pytest.approx(allowed, rel=0.05)
    assert np.std((stack.flux / stack.error)[is_blank]) == pytest.approx(1, abs=0.05)


def test_the_stack_holds_no_light_of_a_transient_or_a_mover(run, stack):
    hostless = VARIABLES["hostless"]
    assert len(run.movers) == 3
    for x, y in [(hostless.x, hostless.y), *zip(MOVER.x, MOVER.y, strict=True)]:
        at = pixel_of(stack, x, y)
        assert abs(stack.flux[at]) < 4 * stack.error[at] < 0.2 * MOVER.flux.max() / 6 / UNIT


def test_every_star_is_listed_once_as_a_point_with_its_magnitude(run, stack):
    places = np.array([(star.x, star.y) for star in STARS])
    apart = [star for star in STARS if np.sort(np.hypot(*(places - (star.x, star.y)).T))[1] > 15]
    assert len(apart) > 25 and len(run.sources) <= len(STARS) + 3 and stack.header["MAGZERO"] == 25
    for star in apart:
        row = row_at(run.sources, star.x, star.y)
        assert not row["extended"]
        assert abs(row["mag_r"] - ZERO_POINT + 2.5 * np.log10(star.flux)) < 0.02 + 3 * row["magerr_r"]


def test_the_host_is_measured_without_its_supernova(run):
    row = row_at(run.sources, *HOST[:2])
    assert row["extended"] and row["mag_r"] == pytest.approx(ZERO_POINT - 2.5 * np.log10(HOST[2]), abs=0.1)
    assert row["b"] / row["a"] == pytest.approx(0.68, abs=0.07)  # 0.6, rounded by the seeing
    # Its long axis is 0.5 radians from west towards south.
    assert row["position_angle"] == pytest.approx(90 - np.degrees(0.5), abs=3)


@pytest.mark.parametrize(
    ("name", "kind", "host"),
    [
        ("supernova", "transient", HOST),
        ("hostless", "transient", None),
        ("nucleus", "nuclear", ACTIVE),
        ("star", "variable star", None),
    ],
)
def test_each_variable_has_its_class_and_host(run, name, kind, host):
    source = VARIABLES[name]
    row = row_at(run.candidates, source.x, source.y)
    assert len(run.candidates) == len(VARIABLES) and row["class"] == kind
    assert np.ma.filled(row["host_id"], 0) == (row_at(run.sources, *host[:2])["source_id"] if host else 0)
    if host:
        assert row["host_offset"] == pytest.approx(0.6 * np.hypot(source.x - host[0], source.y - host[1]), abs=0.15)


def test_the_stars_correct_the_wcs_of_a_frame(run):
    wcs = run.wcs(run.epochs["file"][WRONG_FRAME])
    for x, y in (-170, -170), (0, 0), (170, -100):
        assert wcs.pixel_to_world(*place(FIELD.frames[WRONG_FRAME], x, y)).separation(on_sky(x, y)).arcsec < 0.05
    with pytest.raises(nn2.NN2Error, match=r"no frame other\.fits"):
        run.wcs("other.fits")
