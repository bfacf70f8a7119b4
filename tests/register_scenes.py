"""Source lists of a known sky, as frames and mosaics would give them. The truth is an astropy WCS."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from nn2.model.frame import FrameSummary, Metadata, Sources
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.headers.wcs import parse_wcs
from nn2.register.astrometry import SkyStars
from nn2.register.observations import Observations
from nn2.register.registration import Registration
from nn2.register.survey import register_survey

SCALE = 0.2


def make_wcs(shape, centre=(150.0, 2.0), shift=(0, 0), degrees=0.0, scale=SCALE, mirror=False, cubic=0.0):
    """``shift`` is the frame's centre from the optical axis, in pixels; ``cubic`` is a radial distortion."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[-c, s], [s, c]]) @ np.diag([-1 if mirror else 1, 1]) * scale / 3600
    suffix = "-SIP" if cubic else ""
    header = fits.Header({"CTYPE1": "RA---TAN" + suffix, "CTYPE2": "DEC--TAN" + suffix, "LONPOLE": 180.0})
    for i in range(2):
        header.update({f"CRVAL{i + 1}": centre[i], f"CRPIX{i + 1}": (shape[1 - i] + 1) / 2 - shift[i]})
        header.update({f"CD{i + 1}_{j + 1}": matrix[i, j] for j in range(2)})
    if cubic:
        header.update(A_ORDER=3, B_ORDER=3, A_3_0=cubic, A_1_2=cubic, B_0_3=cubic, B_2_1=cubic)
    return header.tostring()


def to_sky(cards, xy):
    return parse_wcs(cards).all_pix2world(np.atleast_2d(xy).astype(float), 0)


def to_pixels(cards, sky):
    wcs: WCS = parse_wcs(cards)
    return wcs.all_world2pix(sky, 0, tolerance=1e-6, quiet=True)


@dataclass
class Scene:
    """Stars over a square, and the true WCS of every frame drawn of them."""

    rng: np.random.Generator
    centre: tuple
    sky: np.ndarray
    flux: np.ndarray
    truth: dict

    @staticmethod
    def make(seed, stars, side_px, centre=(150.0, 2.0)):
        rng = np.random.default_rng(seed)
        sky = to_sky(make_wcs((1, 1), centre), rng.uniform(-side_px / 2, side_px / 2, (stars, 2)))
        return Scene(rng, centre, sky, 3000 * rng.uniform(0.001, 1, stars) ** -1.0, {})

    def wcs(self, shape, **geometry):
        return make_wcs(shape, **{"centre": self.centre, **geometry})

    def frame(
        self, name, shape=(600, 800), *, throughput=1.0, noise=100.0, varying=0.0, header=True, meta=(), **geometry
    ):
        """``header`` is True for the right WCS, None for none, or the cards to claim."""
        rng, cards = self.rng, self.wcs(shape, **geometry)
        self.truth[name] = cards
        xy = to_pixels(cards, self.sky)
        flux = self.flux * throughput
        flux = np.where(np.arange(len(flux)) < varying * len(flux), flux * rng.uniform(1, 3, len(flux)), flux)
        flux = flux + rng.normal(0, noise, len(flux))
        seen = np.flatnonzero(np.all((xy > 3) & (xy < np.array(shape[::-1]) - 4), axis=1) & (flux > 5 * noise))
        seen = seen[np.argsort(-flux[seen])]
        xy, flux, n = xy[seen], flux[seen], len(seen)
        error = np.hypot(2 * noise / flux, 0.005)
        x, y = (xy + error[:, None] * rng.normal(size=(n, 2))).T
        sources = Sources(x, y, flux, np.full(n, noise), error, np.full(n, 4.0), np.ones(n, bool), np.zeros(n, bool))
        metadata = Metadata(**{"band": "I", "wcs": cards if header is True else header, **dict(meta)})
        return FrameSummary(name, shape, metadata, sources, 4.0, 0.0, noise / 10, 1.0, None)

    def exposure(self, number, dither=(0, 0), *, chips=4, shape=(1200, 700), error_arcsec=30, camera="cam", **options):
        """Chips in two rows, the upper one mirrored. The headers miss in pointing, rotation, distortion and place."""
        centre = tuple(to_sky(self.wcs((1, 1)), dither)[0])
        claimed = tuple(to_sky(self.wcs((1, 1)), dither + self.rng.uniform(-1, 1, 2) * error_arcsec / SCALE)[0])
        turn, frames = options.pop("degrees", 0.0), []
        miss = 0.2 + self.rng.normal(0, 0.05)
        for chip in range(chips):
            row, column = divmod(chip, chips // 2)
            place = np.array([(column - (chips // 2 - 1) / 2) * (shape[1] + 40), (row - 0.5) * (shape[0] + 40)])
            place[0] *= -1 if row else 1
            offset = np.random.default_rng(chip).normal(0, 8, 2)
            cubic = -0.01 / (chips * shape[1] / 4) ** 2 / 3
            common = {"mirror": bool(row), "scale": options.get("scale", SCALE)}
            header = make_wcs(shape, claimed, place + offset, turn + miss, cubic=0.97 * cubic, **common)
            meta = {"camera": camera, "chip": chip, "exposure": str(number), "mjd": 53000.0 + number}
            geometry = {"centre": centre, "shift": place, "degrees": turn, "cubic": cubic, **common}
            frames.append(
                self.frame(f"{camera}{number:03d}-{chip}", shape, header=header, meta=meta, **options | geometry)
            )
        return frames

    def catalog(self, folder, rows=slice(None), error_arcsec=0.0, magnitudes=True):
        sky = self.sky[rows] + self.rng.normal(0, 1, self.sky[rows].shape) * error_arcsec / 3600
        table = np.column_stack([sky[:, 0] % 360, sky[:, 1], 25 - 2.5 * np.log10(self.flux[rows])])
        columns = 3 if magnitudes else 2
        header = ",".join(["ra", "dec", "mag"][:columns])
        np.savetxt(folder / "catalog.csv", table[:, :columns], "%.9f", ",", header=header, comments="")
        return read_catalog(folder / "catalog.csv")

    def misplacement(self, result, name, other=None):
        """Rms distance, in grid pixels, between where two frames put the same sky, over their overlap."""
        other = other or result.grid.reference
        xy, xy_other = to_pixels(self.truth[name], self.sky), to_pixels(self.truth[other], self.sky)
        first, second = result.placements[name], result.placements[other]
        both = _inside(xy, first) & _inside(xy_other, second)
        offset = np.subtract(first.to_grid(*xy[both].T), second.to_grid(*xy_other[both].T))
        return np.sqrt(np.mean(np.sum(offset**2, axis=0)))

    def sky_error_arcsec(self, result, name):
        """Rms error of the positions that the grid's WCS gives to a frame's pixels."""
        placement = result.placements[name]
        xy = to_pixels(self.truth[name], self.sky)
        xy = xy[_inside(xy, placement)]
        found = to_sky(result.grid.wcs, np.column_stack(placement.to_grid(*xy.T)))
        offset = to_pixels(self.truth[name], found) - xy
        return SCALE * np.sqrt(np.mean(np.sum(offset**2, axis=1)))


def _inside(xy, placement):
    return np.all((xy > 0) & (xy < placement.mapping.shape[::-1]), axis=1)


def pointing(scene, name, offset_px, count=3, **options):
    """Dithered frames that are aimed at a place of the scene, each with its own tangent point."""
    frames = []
    for n in range(count):
        aim = np.add(offset_px, scene.rng.uniform(-15, 15, 2))
        centre = tuple(to_sky(scene.wcs((1, 1)), aim)[0])
        frames.append(scene.frame(f"{name}{n}", (500, 500), centre=centre, **options))
    return frames


def with_sources(frame, rows=slice(None), **columns):
    """The frame with only some of its sources, or other values for them."""
    kept = {name: columns.get(name, values)[rows] for name, values in vars(frame.sources).items()}
    return replace(frame, sources=Sources(**kept))


def survey_of(frames, reference=None, catalog=None, patch_px=None, previous=()):
    stars = catalog and SkyStars.of(catalog, "I", {"I": catalog.brightness("I")} if catalog.columns else {})
    seen = Observations.of(frames)
    return register_survey(seen, reference=reference, catalog=stars, patch_px=patch_px, previous=previous)


@dataclass(frozen=True)
class OneField:
    """A survey that has one field."""

    field: Registration
    refused: dict

    @property
    def grid(self):
        return self.field.grid

    @property
    def placements(self):
        return self.field.placements

    def standard(self, among=""):
        """The frame that sets the flux scale, of those whose names start so."""
        (name,) = [name for name, each in self.placements.items() if name.startswith(among) and each.scale == 1]
        return name


def run(frames, reference=None, catalog=None, patch_px=None, previous=None):
    survey = survey_of(frames, reference, catalog, patch_px, [previous.field] if previous else [])
    (field,) = survey.fields
    return OneField(field, survey.refused)
