"""Between pixels and the sky. Directions are unit vectors, so RA = 0 and the poles are like anywhere else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.io import fits

from nn2.model.grid import Box
from nn2.read.headers.wcs import parse_wcs
from nn2.register.mapping import SAMPLED_ORDER, Mapping, lattice, monomials

ARCSEC_PER_RAD = 3600 * 180 / np.pi
SIP_TOLERANCE_PX = 0.002
"""A written WCS has the lowest order that follows the solution this well."""
LEAST_COSINE = 0.1
"""Directions further from a tangent point (84 degrees) are projected as if there: far off, and finite."""


def directions(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) of positions in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def mean_direction(vectors: np.ndarray) -> np.ndarray:
    total = np.sum(vectors, axis=0)
    return total / np.linalg.norm(total)


def separation_arcsec(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1)) * ARCSEC_PER_RAD


@dataclass(frozen=True)
class TangentPlane:
    """The gnomonic projection about a direction, in arcseconds east and north."""

    centre: np.ndarray

    @property
    def ra_dec(self) -> tuple[float, float]:
        x, y, z = self.centre
        return float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arctan2(z, np.hypot(x, y))))

    @cached_property
    def _axes(self) -> np.ndarray:
        ra, dec = self.ra_dec
        return directions(np.array([ra + 90, ra]), np.array([0, dec + 90]))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        cosine = vectors @ self.centre
        plane = vectors @ self._axes.T / np.maximum(cosine, LEAST_COSINE)[..., None]
        return np.where((cosine > LEAST_COSINE)[..., None], plane, 1 / LEAST_COSINE) * ARCSEC_PER_RAD

    def deproject(self, plane: np.ndarray) -> np.ndarray:
        vectors = self.centre + plane / ARCSEC_PER_RAD @ self._axes
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@dataclass(frozen=True)
class SkyMap:
    """A WCS as a polynomial: quick, and well behaved far from the frame."""

    plane: TangentPlane
    mapping: Mapping

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        return self.plane.deproject(self.mapping.forward(xy))

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        return self.mapping.inverse(self.plane.project(vectors))

    def onto(self, other: "SkyMap") -> Mapping:
        """From this frame's pixels to the other's."""
        return Mapping.sampled(self.mapping.shape, lambda xy: other.to_pixels(self.to_sky(xy)))

    @property
    def radius_arcsec(self) -> float:
        return float(np.hypot(*self.mapping.shape)) * self.mapping.magnification / 2


def sky_map(cards: str, box: Box) -> SkyMap | None:
    """The WCS over a box, whose first pixel becomes (0, 0); None if it does not map the box onto the sky."""
    wcs = parse_wcs(cards)

    def to_sky(xy: np.ndarray) -> np.ndarray:
        world = wcs.all_pix2world(xy + np.array([box.x0, box.y0]), 0)
        return directions(world[:, wcs.wcs.lng], world[:, wcs.wcs.lat])

    plane = TangentPlane(to_sky((np.array([box.shape[::-1]]) - 1) / 2)[0])
    if not np.isfinite(to_sky(lattice(box.shape))).all():
        return None
    mapping = Mapping.sampled(box.shape, lambda xy: plane.project(to_sky(xy)))
    return SkyMap(plane, mapping) if mapping.magnification > 0 else None


def tangent_cards(sky: SkyMap) -> str:
    """The TAN header of a linear map."""
    return str(_linear_header(sky.plane, sky.to_pixels(sky.plane.centre), sky.mapping.matrix, "").tostring())


def wcs_cards(sky: SkyMap, origin: tuple[int, int] = (0, 0)) -> str:
    """A TAN or TAN-SIP header for a map whose pixel (0, 0) is the grid's pixel ``origin``."""
    xy = lattice(sky.mapping.shape)
    centre, half = xy.mean(axis=0), max(sky.mapping.shape) / 2
    plane = TangentPlane(sky.to_sky(centre))
    target = plane.project(sky.to_sky(xy))
    for order in range(1, SAMPLED_ORDER + 1):
        u, v = ((xy - centre) / half).T
        terms = monomials(u, v, order)[:, 1:]
        coefficients = np.linalg.lstsq(terms, target, rcond=None)[0]
        if abs(terms @ coefficients - target).max() < SIP_TOLERANCE_PX * sky.mapping.magnification:
            break
    matrix = coefficients[:2].T / half
    header = _linear_header(plane, centre + origin, matrix, "-SIP" if order > 1 else "")
    powers = [(degree - q, q) for degree in range(2, order + 1) for q in range(degree + 1)]
    if powers:
        header.update(A_ORDER=order, B_ORDER=order)
    for (p, q), (a, b) in zip(powers, coefficients[2:] @ np.linalg.inv(matrix).T, strict=True):
        header.update({f"A_{p}_{q}": a / half ** (p + q), f"B_{p}_{q}": b / half ** (p + q)})
    return str(header.tostring())


def _linear_header(plane: TangentPlane, pixel: np.ndarray, matrix: np.ndarray, suffix: str) -> fits.Header:
    header = fits.Header({"CTYPE1": f"RA---TAN{suffix}", "CTYPE2": f"DEC--TAN{suffix}"})
    for i in range(2):
        header.update({f"CUNIT{i + 1}": "deg", f"CRVAL{i + 1}": plane.ra_dec[i], f"CRPIX{i + 1}": pixel[i] + 1})
        header.update({f"CD{i + 1}_{j + 1}": matrix[i, j] / 3600 for j in range(2)})
    # The default of LONPOLE flips when the tangent point is the north pole itself.
    header.update(LONPOLE=180.0, RADESYS="ICRS")
    return header
