"""Draw a small survey whose supernovae have a known rate, to check the control time that nn2 validate gives.

Two pointings overlap across RA 0, and a third lies elsewhere. There are two bands, and the last third of the nights
come a year later from a camera with coarser, turned pixels. The seed fixes the constant sky and the conditions, and
--draw the supernovae and the noise. They are strewn over more sky and more dates than the frames can show, with no
regard to those. Their number rises towards the faint end, and a third lie on galaxies.

OUT/images          the frames
OUT/catalog.csv     the brighter stars
OUT/template.csv    the light curve of every supernova, in both bands
OUT/rates.ecsv      the true rate in bins of peak magnitude in r, per square degree and year
OUT/supernovae.ecsv all that were drawn, whether or not a frame shows them
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from simulators.make_survey import FIRST_MJD, SKY, UNIT, ZP, Visit, plan_pointings, tangent_plane, write_frame
from simulators.survey_light import Psf, Sources, draw_light, magnitudes, supernova_shape

BANDS = ("r", "i")
BINS = 8  # of peak magnitude
SLOPE = 0.2  # dex a magnitude
I_LESS_R, I_STRETCH = 0.4, 1.3  # at the peak; and how much slower it is in i
HOSTED_SHARE = 1 / 3
MARGIN_DAYS = 200  # before the first night and after the last
STARS, GALAXIES = 150, 150  # in 512² square units


def light_curve(days, band):
    """The flux in a band, over that of the peak in r."""
    return supernova_shape(days / I_STRETCH**band) * 10 ** (-0.4 * I_LESS_R * band)


def plan_visits(rng, blocks, size, nights):
    dates = FIRST_MJD + np.cumsum(rng.integers(6, 16, nights))
    pointings = [(plane, centre) for plane, centres in blocks for centre in centres]
    visits = []
    for night, band, number in np.ndindex(nights, len(BANDS), len(pointings)):
        camera = int(night >= round(nights * 2 / 3))
        pixel = (1.0, 1.15)[camera]
        side = round(size / pixel)
        plane, centre = pointings[number]
        aim = centre + rng.uniform(-8, 8, 2) + camera * size * np.array([0.15, -0.1])
        visit = Visit(
            file=f"n{night + 1:02d}-p{number + 1}-{BANDS[band]}.fits",
            mjd=dates[night] + 330 * camera + 0.02 * (band + number / len(pointings)),
            band=band,
            camera=camera,
            side=side,
            pixel=pixel,
            wcs=tangent_plane(plane.wcs_pix2world([aim], 0)[0], pixel, 0.3 * camera, side),
            clear=rng.uniform(0.6, 1),
            fwhm=rng.uniform(2.6, 3.5) / pixel,
            sky=SKY[band] * pixel**2 * rng.uniform(0.7, 2),
        )
        visits.append(visit)
    return visits


def on_sky(plane, xy, **columns):
    ra, dec = plane.wcs_pix2world(xy, 0).T
    return Table({"ra": ra, "dec": dec, **columns})


def draw_constant_sky(rng, plane, low, high):
    """The stars and galaxies in a box of the plane, and the places of the galaxies."""
    stars, galaxies = (round(density * np.prod(high - low) / 512**2) for density in (STARS, GALAXIES))
    mag = np.r_[magnitudes(rng, stars, 16, 22, 0.1), magnitudes(rng, galaxies, 18, 22, 0.25)]
    radius = 2.2 * 10 ** (-0.13 * (mag - 22)) * (np.arange(len(mag)) >= stars)
    xy = rng.uniform(low, high, (len(mag), 2))
    shapes = {"radius": radius, "ratio": rng.uniform(0.45, 1, len(mag)), "angle": rng.uniform(0, np.pi, len(mag))}
    return on_sky(plane, xy, mag=mag, **shapes), xy[stars:]


def draw_supernovae(rng, plane, low, high, galaxies, dates, rate, peaks):
    """As many as the rate gives in a box of the plane, between two dates."""
    count = round(rate * np.prod(high - low) * UNIT**2 * np.ptp(dates) / 365.25)
    xy = rng.uniform(low, high, (count, 2))
    hosted = rng.random(count) < HOSTED_SHARE
    xy[hosted] = rng.choice(galaxies, hosted.sum()) + rng.normal(0, 3, (hosted.sum(), 2))
    mag = magnitudes(rng, count, *peaks, SLOPE)
    shapes = {"radius": np.zeros(count), "ratio": np.ones(count), "angle": np.zeros(count)}
    return on_sky(plane, xy, mag=mag, **shapes, peak_mjd=rng.uniform(*dates, count), hosted=hosted)


def expected_electrons(rng, visit, constant, supernovae):
    shine = np.r_[np.ones(len(constant)), light_curve(visit.mjd - supernovae["peak_mjd"], visit.band)]
    everything = vstack([constant, supernovae[constant.colnames]])
    electrons = shine * 10 ** (0.4 * (ZP - everything["mag"]))
    is_near = np.abs(everything["dec"] - visit.wcs.wcs.crval[1]) < 1
    shown = is_near & (electrons > 1)
    own = everything[shown]
    sources = Sources(
        xy=visit.wcs.wcs_world2pix(np.c_[own["ra"], own["dec"]], 0),
        electrons=electrons[shown],
        to_sky=np.broadcast_to(visit.wcs.wcs.cd / UNIT, (len(own), 2, 2)),
        pixel_area=np.full(len(own), visit.pixel**2),
        **{name: np.array(own[name]) for name in ("radius", "ratio", "angle")},
    )
    psf = Psf(visit.fwhm, shear=rng.normal(0, 0.03, 2))
    return visit.clear * draw_light((visit.side, visit.side), sources, psf) + visit.sky


def write_tables(out, constant, supernovae, rate, peaks):
    stars = constant[(constant["radius"] == 0) & (constant["mag"] < 20.5)]
    catalog = Table({"ra": stars["ra"], "dec": stars["dec"], **dict.fromkeys(BANDS, stars["mag"])})
    catalog.write(out / "catalog.csv", overwrite=True)
    days = np.r_[-24:30:1.0, 30:99:4.0]
    curves = {f"mag_{name}": -2.5 * np.log10(light_curve(days, band)) for band, name in enumerate(BANDS)}
    Table({"phase": days, **curves}).write(out / "template.csv", overwrite=True)
    edges = np.linspace(*peaks, BINS + 1)
    shares = np.diff(10 ** (SLOPE * edges))
    rates = Table({"bright": edges[:-1], "faint": edges[1:], "rate": rate * shares / shares.sum()})
    rates.write(out / "rates.ecsv", overwrite=True)
    supernovae.write(out / "supernovae.ecsv", overwrite=True)


def draw(out, seed=1, draw=1, rate=2e5, peaks=(19, 23), pointings=3, nights=4, size=300):
    """Write the frames and the tables into the folder `out`. `rate` is per square degree and year."""
    out = Path(out)
    of_sky, of_draw = np.random.default_rng(seed), np.random.default_rng([seed, draw])
    blocks = plan_pointings(pointings, size)
    visits = plan_visits(of_sky, blocks, size, nights)
    dates = visits[0].mjd - MARGIN_DAYS, visits[-1].mjd + MARGIN_DAYS
    skies, populations = [], []
    for plane, centres in blocks:
        low, high = centres.min(0) - 0.9 * size, centres.max(0) + 0.9 * size
        sky, galaxies = draw_constant_sky(of_sky, plane, low, high)
        skies.append(sky)
        populations.append(draw_supernovae(of_draw, plane, low, high, galaxies, dates, rate, peaks))
    constant, supernovae = vstack(skies), vstack(populations)
    for visit in visits:
        write_frame(of_draw, visit, expected_electrons(of_sky, visit, constant, supernovae), out / "images")
    write_tables(out, constant, supernovae, rate, peaks)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draw", type=int, default=1)
    parser.add_argument("--rate", type=float, default=2e5, help="supernovae per square degree and year")
    parser.add_argument("--peaks", type=float, nargs=2, default=(19, 23), help="the range of their magnitudes in r")
    parser.add_argument("--pointings", type=int, default=3)
    parser.add_argument("--nights", type=int, default=4)
    parser.add_argument("--size", type=int, default=300, help="side of the first camera, in pixels")
    draw(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
