"""Three small pointings, of which two overlap across RA 0, with a supernova in each part of their sky."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack

from nn2.validation.rendering import Moffat, add_stars
from plain_series import GAIN, SKY, View, without_wcs

SHAPE = 200, 232
CENTRES = {"near": (0.0, 19.0), "far": (70.0, -1.5)}
POINTINGS = {"A": ("near", -80), "B": ("near", 80), "C": ("far", 0), "D": ("near", 240)}
"""The sky of each, and its x there. Sky that only D shows is new when D joins the others."""
SUPERNOVAE = {"A": ("near", -130, 20), "AB": ("near", 2, -31), "C": ("far", 10, 15), "D": ("near", 280, -12)}
"""By the pointings that hold them."""
FLUX = np.array([0, 0, 70, 120, 50.0])
SEEING_PX = np.array([3.0, 3.8, 3.3, 4.1, 3.5])
CAMERAS = ["Alpha"] * 3 + ["Beta"] * 2
COLOUR_TERMS = {"Alpha": 0.0, "Beta": 0.04}
MJD = 58000.2 + 5 * np.arange(5)


@dataclass(frozen=True)
class Sky:
    stars: Table
    supernovae: dict
    flux: tuple = tuple(FLUX)

    @staticmethod
    def make(seed=1):
        rng, tables = np.random.default_rng(seed), []
        for name, (left, right) in {"near": (-200, 360), "far": (-120, 120)}.items():
            x, y = (each.ravel() for each in np.mgrid[left:right:32, -96:100:32])
            xy = np.c_[x, y] + rng.uniform(-9, 9, (len(x), 2))
            taken = np.array([place for sky, *place in SUPERNOVAE.values() if sky == name])
            xy = xy[np.linalg.norm(xy[:, None] - taken, axis=2).min(1) > 16]
            ra, dec = _on_sky(name, xy).T
            r = rng.uniform(16.3, 19.5, len(xy))
            tables.append(Table({"sky": [name] * len(r), "ra": ra, "dec": dec, "r": r}))
            tables[-1]["g"] = r + rng.uniform(0.2, 1.2, len(r))
        places = {name: _on_sky(sky, [place])[0] for name, (sky, *place) in SUPERNOVAE.items()}
        return Sky(vstack(tables), places)

    def write_catalog(self, path):
        self.stars["ra", "dec", "g", "r"].write(path)
        return path

    def observe(self, folder, pointings="ABC", nights=range(5), has_wcs=True):
        for night in nights:
            (folder / f"night{night}").mkdir(parents=True, exist_ok=True)
            for name in pointings:
                pixels, header = self._frame(name, night)
                header = header if has_wcs else without_wcs(header)
                fits.writeto(folder / f"night{night}" / f"{name}{night}.fits", pixels, header)
        return folder

    def row_of(self, run, name):
        """The one candidate at a supernova."""
        listed = SkyCoord(run.candidates["ra"].data.data, run.candidates["dec"].data.data, unit="deg")
        (row,) = np.flatnonzero(listed.separation(SkyCoord(*self.supernovae[name], unit="deg")).arcsec < 0.3)
        return run.candidates[row]

    def _frame(self, name, night):
        (sky, x), camera = POINTINGS[name], CAMERAS[night]
        rng = np.random.default_rng([night, ord(name)])
        aim = _on_sky(sky, [rng.uniform(-5, 5, 2) + np.array([x, 0])])[0]
        wcs = View(turn_deg=3 * (camera == "Beta"), shape=SHAPE).wcs(aim)
        stars = self.stars[self.stars["sky"] == sky]
        magnitudes = stars["r"] + COLOUR_TERMS[camera] * (stars["g"] - stars["r"] - 0.7)
        supernovae = [self.supernovae[each] for each, (where, *_) in SUPERNOVAE.items() if where == sky]
        xy = wcs.wcs_world2pix(np.vstack([np.c_[stars["ra"], stars["dec"]], supernovae]), 0)
        flux = np.r_[10 ** (0.4 * (25 - magnitudes)), [self.flux[night]] * len(supernovae)]
        is_near = np.all((xy > -10) & (xy < np.add(SHAPE[::-1], 10)), axis=1)
        light = np.zeros(SHAPE)
        add_stars(light, Moffat(SEEING_PX[night] * rng.uniform(0.87, 1.13), 0.95, night), xy[is_near], flux[is_near])
        pixels = rng.poisson((light * rng.uniform(70, 100) + SKY) * GAIN) / GAIN
        header = wcs.to_header()
        header.update({"MJD-AVG": MJD[night] + 0.003 * "ABCD".index(name), "EXPTIME": 100.0, "FILTER": "r"})
        header.update({"GAIN": GAIN, "INSTRUME": camera})
        return pixels.astype(np.float32), header


def _on_sky(name, xy):
    return View(shape=(1, 1)).wcs(CENTRES[name]).wcs_pix2world(np.array(xy, float), 0)
