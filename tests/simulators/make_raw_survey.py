"""Draw a raw survey like that of Barris et al. (2005): two overlapping Suprime-Cam pointings, and some CFH12K nights.

Suprime-Cam takes both pointings on each of its nights; they share about a quarter of their area. On nights in between,
CFH12K covers a part of both. A pointing gets two or three dithered exposures a night, all in I, each with its own PSF,
cosmic rays and a header that is off by about 10 arcseconds. Each camera takes biases and flats on its middle night.
There are no fringes. The sky holds stars, galaxies, and supernovae on a jittered grid that ignores overlaps and gaps;
four in five have a host. The mosaics are miniatures, unless --chips 10 12 --size 2048 is given.

A run may read OUT/catalog.csv and OUT/images, whose folders are suprime/{calibration,A,B} and cfh12k/{calibration,C}.
The truth is for score_survey, in the format of make_survey. Here a visit is a night: points.ecsv has one row for each
supernova and night, with the photon noise of all the exposures that hold it. In objects.ecsv, `mag` is I, `colour` is
R - I, `radius` is in units of 0.2 arcseconds, and `pointings` has the letters of those that hold the object.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from simulators.make_survey import POINT_COLUMNS
from simulators.raw_cameras import (
    CFH12K,
    SUPRIME,
    Mosaic,
    Shot,
    build_mosaic,
    magnification,
    read_out,
    tangent_plane,
    to_pixels,
)
from simulators.survey_light import EDGE_PX, Psf, Sources, draw_light, magnitudes, photon_error, supernova_shape

TINY = {"nights": (3, 2), "chips": (4, 4), "size": 192, "spacing": 110}
"""Arguments of `draw` for a survey that takes seconds."""
BAND = "I"
UNIT_ARCSEC = 0.2
PLANE = tangent_plane((69.67, -1.5), UNIT_ARCSEC)
"""Places in the survey are complex numbers on this plane, east + i north."""
FIRST_MJD = 52550.42  # midnight on Mauna Kea, in October 2002
EXPTIME_S = 240.0
CADENCE_DAYS = 0.004
"""From one exposure to the next. A whole night then lies within the 0.02 days in which score_survey pairs points."""
SKY_MAG = 19.5  # of a square arcsecond
USUAL_COLOUR = 0.5
OVERLAP = 0.25  # of the width of a Suprime-Cam pointing
POINTING_ERROR_ARCSEC = 8.0  # in each axis
STARS_PER_ARCMIN2, GALAXIES_PER_ARCMIN2 = 8, 20
FEWEST_STARS_PER_CHIP = 25
"""Very small chips get a denser sky, so that each can still be registered."""
HOSTED_SHARE = 0.8
PIXELS_PER_COSMIC_RAY = 25_000
BIAS_FRAMES, FLAT_FRAMES, FLAT_ELECTRONS = 3, 5, 50_000.0
SCORING = {"least_visits": 3, "visits_near_peak": 3, "static_band": BAND, "static_range": [19.0, 23.0]}
"""What score_survey.Rules must know of a survey with few visits, which are deep."""


@dataclass(frozen=True)
class Exposure:
    mosaic: Mosaic
    shot: Shot
    night: int
    letter: str  # of the pointing
    axis: np.ndarray  # the true RA and Dec of the optical axis
    turn: complex  # of modulus 1
    psf: Psf
    clear: float
    sky_mag: float


def to_sky(places):
    """RA and Dec, as (place, 2)."""
    places = np.atleast_1d(places)
    return PLANE.wcs_pix2world(np.c_[places.real, places.imag], 0)


def plan_nights(rng, suprime, cfh12k, counts):
    """The mosaic of each night, with those of CFH12K spread evenly among the others, and each night's middle MJD."""
    turns = []
    for mosaic, count in zip((suprime, cfh12k), counts, strict=True):
        turns += [((k + 0.5) / count, mosaic) for k in range(count)]
    turns.sort(key=lambda turn: turn[0])
    dates = FIRST_MJD + np.cumsum(rng.integers(5, 12, len(turns)))
    return [mosaic for _, mosaic in turns], dates


def plan_aims(suprime, pointings):
    """For each camera, the letters of its pointings and the place of the mosaic's centre in each."""
    step = complex((1 - OVERLAP) * suprime.extent.real, 0.04 * suprime.extent.imag)
    suprime_aims = {"A": -step / 2, "B": step / 2}
    return {SUPRIME.name: dict(list(suprime_aims.items())[:pointings]), CFH12K.name: {"C": 0.12j * suprime.extent.imag}}


def plan_exposures(rng, night, mosaic, mjd, aims):
    """One night's. The dithers lie on a circle, wide enough to cover the gaps."""
    camera = mosaic.camera
    dither_px = mosaic.gaps.real + 2 * EDGE_PX
    targets = []
    for letter, aim in aims.items():
        count = rng.integers(2, 4)
        angles = 2 * np.pi * (rng.random() + np.arange(count) / count)
        centre = aim + complex(*rng.normal(0, dither_px / 5, 2))
        targets += [(letter, centre + dither) for dither in dither_px * np.exp(1j * angles)]

    seeing_arcsec = rng.uniform(0.65, 1.0)
    clear = rng.uniform(0.75, 1)
    sky_mag = SKY_MAG + rng.uniform(-0.4, 0.2)
    turn = np.exp(1j * np.radians(rng.normal(0, 0.1)))
    off_axis = mosaic.centre / magnification(camera, abs(mosaic.centre)) * camera.pixel_arcsec / UNIT_ARCSEC
    exposures = []
    for k, (letter, target) in enumerate(targets):
        axis = target - off_axis
        claimed = axis + complex(*rng.normal(0, POINTING_ERROR_ARCSEC / UNIT_ARCSEC, 2))
        middle_mjd = mjd + CADENCE_DAYS * (k - (len(targets) - 1) / 2)
        shot = Shot(
            folder=f"{camera.name}/{letter}",
            number=600_100 + 10 * night + k,
            kind="science",
            start_mjd=middle_mjd - EXPTIME_S / 2 / 86400,
            exptime_s=EXPTIME_S,
            pointing=tuple(to_sky(claimed)[0]),
        )
        fwhm_px = seeing_arcsec * rng.lognormal(0, 0.07) / camera.pixel_arcsec
        exposure = Exposure(
            mosaic=mosaic,
            shot=shot,
            night=night,
            letter=letter,
            axis=to_sky(axis)[0],
            turn=turn,
            psf=Psf(fwhm_px, shear=rng.normal(0, 0.03, 2)),
            clear=clear * rng.uniform(0.95, 1),
            sky_mag=sky_mag + rng.normal(0, 0.03),
        )
        exposures.append(exposure)
    return exposures


def sky_bounds(mosaics, aims):
    """The south-western and north-eastern corner, as (east, north), of all that an exposure can reach."""
    corners = [
        aim + side * (0.53 * mosaic.extent + 120 + 120j)
        for mosaic in mosaics
        for aim in aims[mosaic.camera.name].values()
        for side in (-1, 1)
    ]
    corners = np.c_[np.real(corners), np.imag(corners)]
    return corners.min(axis=0), corners.max(axis=0)


def galaxy_radii(rng, mag):
    usual = 2.0 * 10 ** (-0.13 * (mag - 23))
    return np.clip(usual * rng.lognormal(0, 0.25, len(mag)), 1.2, 12)


def object_table(rng, kind, places, mag, radius=0.0, host=-1):
    """`places` is (object, 2), east and north."""
    count = len(places)
    ra, dec = to_sky(places @ [1, 1j]).T
    columns = {
        "kind": np.full(count, kind),
        "ra": ra,
        "dec": dec,
        "mag": np.full(count, mag),
        "colour": rng.normal(USUAL_COLOUR, 0.25, count),
        "radius": np.full(count, radius),
        "ratio": rng.uniform(0.45, 1, count),
        "angle": rng.uniform(0, np.pi, count),
        "host": np.full(count, host),
    }
    return Table(columns)


def draw_objects(rng, low, high, chip_shape, spacing):
    """The sky between two corners. The hosts come first, so that their rows are known."""
    grid = np.mgrid[low[0] : high[0] : spacing, low[1] : high[1] : spacing].reshape(2, -1).T
    supernovae = grid + spacing * rng.uniform(0.1, 0.9, grid.shape)
    is_hosted = rng.random(len(supernovae)) < HOSTED_SHARE
    host_rows = np.where(is_hosted, np.cumsum(is_hosted) - 1, -1)
    host_mag = rng.uniform(20, 23.3, is_hosted.sum())
    host_radius = galaxy_radii(rng, host_mag)
    hosts = supernovae[is_hosted] + rng.normal(0, 0.8, (len(host_mag), 2)) * host_radius[:, None]

    area = np.prod(high - low)
    arcmin2 = area * (UNIT_ARCSEC / 60) ** 2
    star_count = round(max(STARS_PER_ARCMIN2 * arcmin2, FEWEST_STARS_PER_CHIP * area / np.prod(chip_shape)))
    stars = rng.uniform(low, high, (star_count, 2))
    star_mag = magnitudes(rng, star_count, 17.5, 24, 0.1)
    galaxies = rng.uniform(low, high, (round(GALAXIES_PER_ARCMIN2 * arcmin2), 2))
    galaxy_mag = magnitudes(rng, len(galaxies), 18.5, 24.5, 0.3)
    tables = [
        object_table(rng, "galaxy", hosts, host_mag, host_radius),
        object_table(rng, "galaxy", galaxies, galaxy_mag, galaxy_radii(rng, galaxy_mag)),
        object_table(rng, "star", stars, star_mag),
        object_table(rng, "transient", supernovae, np.inf, host=host_rows),
    ]
    return vstack(tables)


def flux_of(mag):
    return 10 ** (-0.4 * (mag - 25))


def draw_changes(rng, objects, dates):
    """The varying flux, as (object, night), and the date of each supernova's peak. A night has one flux."""
    count = len(objects)
    is_supernova = np.asarray(objects["kind"] == "transient")
    peak_mjd = rng.uniform(dates[0], dates[-1], count)
    stretch = rng.uniform(0.8, 1.3, count)
    at_peak = is_supernova * flux_of(rng.uniform(20.5, 24.7, count))
    shape = supernova_shape((dates - peak_mjd[:, None]) / stretch[:, None])
    return at_peak[:, None] * shape, np.where(is_supernova, peak_mjd, np.nan)


def electrons_per_flux(camera):
    """In one exposure under a clear sky, where the response is 1."""
    return EXPTIME_S / flux_of(camera.zero_point)


def sources_on(exposure, chip, objects, flux):
    """All objects, on the chip or not, with the local scale and orientation of the sky."""
    mosaic = exposure.mosaic
    camera = mosaic.camera
    plane = tangent_plane(exposure.axis, camera.pixel_arcsec)
    ideal = plane.wcs_world2pix(np.c_[objects["ra"], objects["dec"]], 0) @ [1, 1j]
    unit_px = UNIT_ARCSEC / camera.pixel_arcsec
    xy, to_east, to_north = (to_pixels(mosaic, chip, (ideal + step * unit_px) * exposure.turn) for step in (0, 1, 1j))
    pixels_to_sky = np.linalg.inv(np.stack([to_east - xy, to_north - xy], axis=-1))
    return Sources(
        xy=xy,
        electrons=flux * exposure.clear * electrons_per_flux(camera),
        to_sky=pixels_to_sky,
        pixel_area=np.abs(np.linalg.det(pixels_to_sky)),
        **{key: np.asarray(objects[key]) for key in ("radius", "ratio", "angle")},
    )


def add_cosmic_rays(rng, electrons):
    """Straight tracks of one to eight pixels."""
    last = np.subtract(electrons.shape, 1)
    for _ in range(rng.poisson(electrons.size / PIXELS_PER_COSMIC_RAY)):
        angle = rng.uniform(0, 2 * np.pi)
        steps = np.arange(rng.integers(1, 9))[:, None] * [np.sin(angle), np.cos(angle)]
        y, x = np.clip(rng.uniform(0, last) + steps, 0, last).astype(int).T
        electrons[y, x] += rng.uniform(1000, 12000, len(x))


def expose(rng, exposure, objects, change):
    """The raw arrays of an exposure; which objects it holds; and the inverse variance of each supernova's flux."""
    mosaic = exposure.mosaic
    camera = mosaic.camera
    colour_mag = camera.colour_term * (objects["colour"] - USUAL_COLOUR)
    flux = np.asarray(flux_of(objects["mag"] + colour_mag)) + change
    sky = flux_of(exposure.sky_mag) * camera.pixel_arcsec**2 * electrons_per_flux(camera)
    is_supernova = np.asarray(objects["kind"] == "transient")
    held = np.zeros(len(objects), bool)
    weight = np.zeros(len(objects))
    arrays = []
    for chip in mosaic.chips:
        sources = sources_on(exposure, chip, objects, flux)
        light = draw_light(mosaic.shape, sources, exposure.psf)
        electrons = (light + sky * chip.pixel_area) * chip.response
        flattened_variance = (electrons + camera.read_noise**2) / chip.response**2
        pixels = np.rint(sources.xy).astype(int)
        inside = ((pixels >= EDGE_PX) & (pixels < np.subtract(mosaic.shape[::-1], EDGE_PX))).all(axis=1)
        held |= inside
        for row in np.flatnonzero(inside & is_supernova):
            error = photon_error(flattened_variance, exposure.psf, *pixels[row])
            weight[row] = (exposure.clear * electrons_per_flux(camera) / error) ** 2
        add_cosmic_rays(rng, electrons)
        arrays.append(read_out(rng, camera, chip, electrons))
    return arrays, held, weight


def write_shot(images, mosaic, shot, arrays):
    folder = images / shot.folder
    folder.mkdir(parents=True, exist_ok=True)
    mosaic.camera.write(folder, mosaic, shot, arrays)


def write_calibrations(rng, images, mosaic, mjd):
    """Biases and flats, in the evening of the night `mjd`."""
    camera = mosaic.camera
    series = [("bias", 0.0, 0.0)] * BIAS_FRAMES + [("flat", 10.0, FLAT_ELECTRONS)] * FLAT_FRAMES
    for k, (kind, exptime_s, level) in enumerate(series):
        start_mjd = mjd - 0.22 + k / 1000
        shot = Shot(f"{camera.name}/calibration", 600_001 + k, kind, start_mjd, exptime_s, tuple(PLANE.wcs.crval))
        lamp = level * rng.uniform(0.9, 1.1)
        arrays = [read_out(rng, camera, chip, lamp * chip.response * chip.pixel_area) for chip in mosaic.chips]
        write_shot(images, mosaic, shot, arrays)


def write_truth(out, objects, exposures, dates, change, held, weight):
    """`change` is (object, night); `held` and `weight` are (object, exposure)."""
    nights = np.array([exposure.night for exposure in exposures])
    letters = np.array([exposure.letter for exposure in exposures])
    is_of_night = nights[:, None] == np.arange(len(dates))  # (exposure, night)
    night_weight = weight @ is_of_night
    points = [
        (row, f"night{night + 1:02d}", dates[night], BAND, change[row, night], night_weight[row, night] ** -0.5)
        for row, night in np.argwhere(night_weight)
    ]
    Table(rows=points, names=POINT_COLUMNS).write(out / "points.ecsv", overwrite=True)

    objects["visits"] = (held @ is_of_night).sum(axis=1)
    objects["pointings"] = ["".join(np.unique(letters[row])) or "-" for row in held]
    objects["R"] = objects["mag"] + objects["colour"]
    objects["I"] = objects["mag"]
    bright_stars = objects[(objects["kind"] == "star") & (objects["mag"] < 22.5)]
    bright_stars["ra", "dec", "R", "I"].write(out / "catalog.csv", overwrite=True)
    objects.meta["scoring"] = SCORING | {"frames": sum(len(exposure.mosaic.chips) for exposure in exposures)}
    objects.write(out / "objects.ecsv", overwrite=True)


def draw(out, seed=1, pointings=2, nights=(5, 3), chips=(6, 8), size=512, spacing=170):
    """Write the frames, the catalogue and the truth into the folder `out`.

    `nights` and `chips` are those of Suprime-Cam and of CFH12K. `pointings`, 1 or 2, are Suprime-Cam's. A chip is
    `size` pixels wide and twice as high. `spacing` is that of the supernovae, in pixels.
    """
    out = Path(out)
    rng = np.random.default_rng(seed)
    suprime = build_mosaic(rng, SUPRIME, chips[0], size)
    cfh12k = build_mosaic(rng, CFH12K, chips[1], size)
    aims = plan_aims(suprime, pointings)
    mosaics, dates = plan_nights(rng, suprime, cfh12k, nights)
    objects = draw_objects(rng, *sky_bounds(mosaics, aims), suprime.shape, spacing)
    change, objects["peak_mjd"] = draw_changes(rng, objects, dates)

    exposures = []
    for night, (mosaic, mjd) in enumerate(zip(mosaics, dates, strict=True)):
        own_nights = [k for k, other in enumerate(mosaics) if other is mosaic]
        if night == own_nights[len(own_nights) // 2]:
            write_calibrations(rng, out / "images", mosaic, mjd)
        exposures += plan_exposures(rng, night, mosaic, mjd, aims[mosaic.camera.name])

    held = np.zeros((len(objects), len(exposures)), bool)
    weight = np.zeros(held.shape)
    for k, exposure in enumerate(exposures):
        arrays, held[:, k], weight[:, k] = expose(rng, exposure, objects, change[:, exposure.night])
        write_shot(out / "images", exposure.mosaic, exposure.shot, arrays)
    write_truth(out, objects, exposures, dates, change, held, weight)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, argument_default=argparse.SUPPRESS
    )
    for_each_camera = {"type": int, "nargs": 2, "metavar": ("SUPRIME", "CFH12K")}
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, help="default 1")
    parser.add_argument("--pointings", type=int, choices=(1, 2), help="of Suprime-Cam; default 2")
    parser.add_argument("--nights", **for_each_camera, help="default 5 3; one may be 0")
    parser.add_argument("--chips", **for_each_camera, help="even, and at most 10 12; default 6 8")
    parser.add_argument("--size", type=int, help="a chip's width in pixels, and half its height; default 512")
    parser.add_argument("--spacing", type=int, help="of the supernovae, in pixels; default 170")
    parser.add_argument("--tiny", action="store_true", help="small defaults, for a survey that takes seconds")
    options = vars(parser.parse_args())
    defaults = TINY if options.pop("tiny", False) else {}
    draw(**defaults | options)


if __name__ == "__main__":
    main()
