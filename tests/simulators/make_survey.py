"""Draw a small survey with a known answer: several pointings, three bands, two seasons and two cameras.

All pointings but the last overlap across RA 0. The last three eighths of the nights come a year later, from a camera
with coarser, turned pixels and a colour term, and are shifted onto some new sky. The sky holds stars, galaxies,
supernovae (four in five on a host), active nuclei, variable stars and asteroids.

A run may read OUT/images/nightNN/*.fits and OUT/catalog.csv (the brighter constant stars). The truth, for score_survey:

objects.ecsv    all that stays in its place; `host` is a row of this table, or -1
points.ecsv     each variable in each frame: its varying flux and its photon noise, where flux 1 is magnitude 25
movers.ecsv     each asteroid in each frame of its night
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS

from simulators.survey_light import EDGE_PX, Psf, Sources, draw_light, magnitudes, photon_error, supernova_shape

BANDS = ("r", "i", "z")
SKY = np.array([400.0, 700.0, 1100.0])  # electrons per square unit
COLOUR_STEPS = np.array([0, 1, 1.5])  # r less each band, over r - i
UNIT = 0.4 / 3600  # degrees: the first camera's pixel
ZP = 30.0  # magnitude of one electron under a clear sky
GAIN = 2.0  # electrons per ADU
FULL_WELL = 120_000.0  # electrons
FIRST_MJD = 60200.3
PER_POINTING = {"star": 110, "galaxy": 90, "transient": 16, "nuclear": 3, "variable star": 4}  # in 512² square units
LOST_TO_WEATHER = 0.07
POINT_COLUMNS = ("object", "file", "mjd", "band", "flux", "error")


@dataclass(frozen=True)
class Visit:
    """One exposure."""

    file: str
    mjd: float
    band: int
    camera: int
    side: int
    pixel: float  # in units
    wcs: WCS
    clear: float
    fwhm: float  # in pixels
    sky: float  # electrons a pixel


def tangent_plane(centre, pixel=1.0, angle=0.0, side=1):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(angle), np.sin(angle)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = [(side + 1) / 2] * 2
    wcs.wcs.cd = UNIT * pixel * np.array([[-cos, sin], [sin, cos]])
    return wcs


def plan_pointings(count, size):
    """All but the last overlap in a block that crosses RA 0. Returns (plane, centres in units) for each block."""
    overlapping = max(count - 1, 1)
    across = int(np.ceil(np.sqrt(overlapping)))
    cells = np.array([(k % across, k // across) for k in range(overlapping)], float)
    blocks = [(tangent_plane([0.02, 19.0]), 0.82 * size * cells)]
    if count > 1:
        blocks.append((tangent_plane([69.7, -1.5]), np.zeros((1, 2))))
    return blocks


def plan_visits(rng, blocks, size, nights):
    """The last three eighths of the nights come a year later, shifted, with coarser pixels turned by 20 degrees."""
    dates = FIRST_MJD + np.cumsum(rng.integers(4, 10, nights))
    pointings = [(plane, centre) for plane, centres in blocks for centre in centres]
    visits = []
    for night, band, number in np.ndindex(nights, len(BANDS), len(pointings)):
        if rng.random() < LOST_TO_WEATHER:
            continue
        camera = int(night >= round(nights * 5 / 8))
        pixel = (1.0, 1.25)[camera]
        side = round(size / pixel)
        plane, centre = pointings[number]
        aim = centre + rng.uniform(-12, 12, 2) + camera * size * np.array([0.27, -0.15])
        angle = rng.normal(0.35 * camera, 0.003)
        visit = Visit(
            file=f"night{night + 1:02d}/n{night + 1:02d}-p{number + 1:02d}-{BANDS[band]}.fits",
            mjd=dates[night] + 310 * camera + 0.02 * (band + number / len(pointings)),
            band=band,
            camera=camera,
            side=side,
            pixel=pixel,
            wcs=tangent_plane(plane.wcs_pix2world([aim], 0)[0], pixel, angle, side),
            clear=rng.uniform(0.6, 1),
            fwhm=rng.uniform(3, 5.2) / pixel,
            sky=SKY[band] * pixel**2 * rng.uniform(0.7, 2),
        )
        visits.append(visit)
    return visits


def draw_objects(rng, plane, centres, size, first_row):
    """The sky of one block. `mag` is the constant light in r; `host` is the row of a galaxy, or -1."""
    low = centres.min(0) - size * np.array([0.55, 0.8])
    high = centres.max(0) + size * np.array([0.95, 0.55])
    counts = {kind: round(n * np.prod(high - low) / 512**2) for kind, n in PER_POINTING.items()}
    kinds = np.repeat(list(counts), list(counts.values()))
    count = len(kinds)
    is_galaxy = kinds == "galaxy"
    xy = rng.uniform(low, high, (count, 2))

    mag = magnitudes(rng, count, 15.2, 23, 0.13)
    mag[is_galaxy] = magnitudes(rng, counts["galaxy"], 17, 23, 0.25)
    mag[kinds == "variable star"] = rng.uniform(17.5, 20.3, counts["variable star"])
    mag[kinds == "nuclear"] = rng.uniform(19.5, 20.7, counts["nuclear"])
    mag[kinds == "transient"] = np.inf
    usual_radius = 2.2 * 10 ** (-0.13 * (mag - 22))
    radius = is_galaxy * np.clip(usual_radius * rng.lognormal(0, 0.25, count), 1.5, 12)

    host = np.full(count, -1)
    free_hosts = list(rng.permutation(np.flatnonzero(is_galaxy & (mag < 21.3))))
    for row in [*np.flatnonzero(kinds == "nuclear"), *np.flatnonzero(kinds == "transient")]:
        is_nuclear = kinds[row] == "nuclear"
        if free_hosts and (is_nuclear or rng.random() < 0.8):
            host[row] = free_hosts.pop()
            offset = rng.normal(0, 0.8 * radius[host[row]], 2)
            xy[row] = xy[host[row]] + (0 if is_nuclear else offset)
            if is_nuclear:
                mag[row] = mag[host[row]] + rng.uniform(0, 1)

    ra, dec = plane.wcs_pix2world(xy, 0).T
    columns = {
        "kind": kinds,
        "ra": ra,
        "dec": dec,
        "mag": mag,
        "colour": rng.normal(0.35, 0.25, count),
        "radius": radius,
        "ratio": rng.uniform(0.45, 1, count),
        "angle": rng.uniform(0, np.pi, count),
        "host": np.where(host < 0, -1, host + first_row),
    }
    return Table(columns)


def electrons(mag, colour, band):
    return 10 ** (-0.4 * (mag - colour * COLOUR_STEPS[band] - ZP))


def draw_curve(rng, row, mjd, band, weight):
    """The varying part of one object in each visit, in electrons, and the date of a transient's peak.

    `weight` is about the inverse variance of its flux in each visit. A third of the transients are set near S/N 9.
    """
    constant = electrons(row["mag"], row["colour"], band)
    if row["kind"] == "variable star":
        phase = 2 * np.pi * (mjd / rng.uniform(0.4, 30) + rng.random())
        wave = np.sin(phase) + 0.3 * np.sin(2 * phase + 1)
        return constant * rng.uniform(0.1, 0.35) * wave, np.nan
    if row["kind"] == "nuclear":  # a damped random walk
        walk = [rng.normal()]
        for kept in np.exp(-np.abs(np.diff(mjd)) / 100):
            walk.append(kept * walk[-1] + np.sqrt(1 - kept**2) * rng.normal())
        return constant * (np.exp(0.35 * np.array(walk)) - 1), np.nan
    observed = mjd[weight > 0] if weight.any() else mjd
    peak = rng.choice(observed) + rng.uniform(-5, 5)
    stretch = rng.uniform(0.8, 1.3)
    at_peak = electrons(rng.uniform(19, 22.3), row["colour"] - 0.2, band)
    flux = supernova_shape((mjd - peak) / stretch) * at_peak
    if np.count_nonzero(weight) > 8 and rng.random() < 1 / 3:
        change = flux - np.average(flux, weights=weight)
        signal_to_noise = np.sqrt(np.sum(weight * change**2))
        flux *= min(rng.uniform(8, 10.5) / signal_to_noise, 1)
    return flux, peak


def draw_changes(rng, objects, visits):
    """The varying electrons, as (object, visit), and the date of each transient's peak."""
    mjd = np.array([visit.mjd for visit in visits])
    band = np.array([visit.band for visit in visits])
    change, weight = np.zeros((2, len(objects), len(visits)))
    for k, visit in enumerate(visits):
        rows = [row for row, _, _ in well_inside(visit, objects)]
        weight[rows, k] = visit.clear**2 / (visit.sky * (1.9 * visit.fwhm) ** 2)
    peak_mjd = np.full(len(objects), np.nan)
    for row in np.flatnonzero(varies(objects)):
        change[row], peak_mjd[row] = draw_curve(rng, objects[row], mjd, band, weight[row])
    return change, peak_mjd


def varies(objects):
    return ~np.isin(objects["kind"], ["star", "galaxy"])


def draw_movers(rng, visits):
    """About one asteroid for each pointing and two nights. It shows in that night's three bands."""
    rows = []
    for track, visit in enumerate(v for v in visits if v.band == 0 and rng.random() < 0.5):
        start = visit.wcs.wcs_pix2world([rng.uniform(0.25, 0.75, 2) * visit.side], 0)[0]
        rate = rng.uniform(15, 35) * 24 / 3600  # degrees a day
        turn = rng.uniform(0, 2 * np.pi)
        direction = np.array([np.sin(turn) / np.cos(np.radians(start[1])), np.cos(turn)])
        mag = rng.uniform(18.5, 20.8)
        for other in (v for v in visits if abs(v.mjd - visit.mjd) < 0.5):
            ra, dec = start + rate * (other.mjd - visit.mjd) * direction
            rows.append((track, other.file, other.mjd, ra, dec, electrons(mag, 0.2, other.band)))
    return Table(rows=rows, names=("track", "file", "mjd", "ra", "dec", "flux"))


def pixel_places(visit, table):
    """The rows within a degree of the frame, and their (x, y) on it."""
    ra, dec = visit.wcs.wcs.crval
    degrees_apart = np.hypot((table["ra"] - ra + 180) % 360 - 180, table["dec"] - dec)
    near = np.flatnonzero(degrees_apart < 1)
    return near, visit.wcs.wcs_world2pix(np.c_[table["ra"][near], table["dec"][near]], 0)


def well_inside(visit, table):
    """(row, x, y) of all that lies away from the frame's edges."""
    near, places = pixel_places(visit, table)
    pixels = np.rint(places).astype(int)
    inside = ((pixels >= EDGE_PX) & (pixels < visit.side - EDGE_PX)).all(axis=1)
    return list(zip(near[inside], *pixels[inside].T, strict=True))


def sources_of(visit, objects, change, movers):
    """What shines on one visit. `change` is each object's varying electrons."""
    colour_term = 10 ** (-0.4 * 0.04 * visit.camera * (objects["colour"] - 0.35))
    flux = electrons(objects["mag"], objects["colour"], visit.band) * colour_term + change
    passing = movers[movers["file"] == visit.file]
    near, places = pixel_places(visit, {key: np.r_[objects[key], passing[key]] for key in ("ra", "dec")})
    shapes = {key: np.r_[objects[key], np.zeros(len(passing))][near] for key in ("radius", "ratio", "angle")}
    return Sources(
        xy=places,
        electrons=np.r_[flux, passing["flux"]][near],
        to_sky=np.broadcast_to(visit.wcs.wcs.cd / UNIT, (len(near), 2, 2)),
        pixel_area=np.full(len(near), visit.pixel**2),
        **shapes,
    )


def write_frame(rng, visit, mean, folder):
    """Add noise and a few cosmic rays. The header's pointing is off by about an arcsecond, and it has no zero point."""
    pixels = rng.poisson(mean).astype("f4")
    for y, x in rng.integers(2, visit.side - 2, (6, 2)):
        pixels[y, x : x + rng.integers(1, 3)] += rng.uniform(500, 8000)
    wcs = visit.wcs.deepcopy()
    wcs.wcs.crpix += rng.normal(0, 2, 2)
    header = wcs.to_header()
    header.update({"MJD-OBS": visit.mjd, "EXPTIME": 1.0, "FILTER": BANDS[visit.band]})
    header.update({"GAIN": GAIN, "SATURATE": FULL_WELL / GAIN, "INSTRUME": ("Alpha", "Beta")[visit.camera]})
    path = folder / visit.file
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, np.minimum(pixels, FULL_WELL) / np.float32(GAIN), header, overwrite=True)


def draw(out, seed=1, pointings=4, nights=13, size=512):
    """Write the frames, the catalogue and the truth into the folder `out`. `size` is the first camera's side."""
    out = Path(out)
    rng = np.random.default_rng(seed)
    blocks = plan_pointings(pointings, size)
    visits = plan_visits(rng, blocks, size, nights)
    skies = []
    for plane, centres in blocks:
        skies.append(draw_objects(rng, plane, centres, size, first_row=sum(map(len, skies))))
    objects = vstack(skies)
    movers = draw_movers(rng, visits)
    change, objects["peak_mjd"] = draw_changes(rng, objects, visits)

    objects["visits"] = 0
    movers["inside"] = False
    is_variable = varies(objects)
    unit = 10 ** (0.4 * (ZP - 25))  # electrons of magnitude 25
    points = []
    for k, visit in enumerate(visits):
        psf = Psf(visit.fwhm, shear=rng.normal(0, 0.03, 2))
        light = draw_light((visit.side, visit.side), sources_of(visit, objects, change[:, k], movers), psf)
        mean = visit.clear * light + visit.sky
        write_frame(rng, visit, mean, out / "images")
        for row, _, _ in well_inside(visit, movers):
            movers["inside"][row] |= movers["file"][row] == visit.file
        for row, x, y in well_inside(visit, objects):
            objects["visits"][row] += 1
            if is_variable[row]:
                error = photon_error(mean, psf, x, y) / visit.clear
                points.append((row, visit.file, visit.mjd, BANDS[visit.band], change[row, k] / unit, error / unit))

    for name, step in zip(BANDS, COLOUR_STEPS, strict=True):
        objects[name] = objects["mag"] - objects["colour"] * step
    bright_stars = objects[(objects["kind"] == "star") & (objects["mag"] < 20.5)]
    bright_stars["ra", "dec", *BANDS].write(out / "catalog.csv", overwrite=True)
    objects.write(out / "objects.ecsv", overwrite=True)
    Table(rows=points, names=POINT_COLUMNS).write(out / "points.ecsv", overwrite=True)
    movers.write(out / "movers.ecsv", overwrite=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--pointings", type=int, default=4)
    parser.add_argument("--nights", type=int, default=13)
    parser.add_argument("--size", type=int, default=512, help="side of the first camera, in pixels")
    draw(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
