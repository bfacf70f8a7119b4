"""The light of stars, galaxies and supernovae, as make_survey and make_raw_survey draw it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

REACH_PX = 28
"""The radius at which the PSF has fallen to zero."""
CORE_PX = 10
"""Within this radius lies all that matters to the error of a PSF flux."""
EDGE_PX = 14
"""The truth does not count a frame for a source that is nearer to its edge."""
DISC_GAUSSIANS = ((0.15, 0.35), (0.5, 0.8), (0.35, 1.5))
"""The share of the light and the width, in radii, of three Gaussians whose sum is near an exponential disc."""


@dataclass(frozen=True)
class Psf:
    """A sheared Moffat profile of beta 3."""

    fwhm_px: float
    shear: np.ndarray

    def profile(self, dx, dy):
        """1 at the centre."""
        along, across = self.shear
        sheared_r2 = (dx * (1 - along) - dy * across) ** 2 + (dy * (1 + along) - dx * across) ** 2
        taper = np.clip(1 - (dx**2 + dy**2) / REACH_PX**2, 0, None) ** 2
        return (1 + sheared_r2 / (0.98 * self.fwhm_px) ** 2) ** -3 * taper

    @cached_property
    def stamp(self):
        offsets = np.arange(-REACH_PX, REACH_PX + 1)
        return self.profile(offsets, offsets[:, None])

    @cached_property
    def total(self):
        return self.stamp.sum()

    @cached_property
    def kernel(self):
        return self.stamp / self.total


@dataclass(frozen=True)
class Sources:
    """What shines on one frame. Lengths on the sky are in a unit of the caller's choice, near one pixel."""

    xy: np.ndarray  # (source, 2), 0-based pixels
    electrons: np.ndarray
    radius: np.ndarray  # on the sky; 0 for a point source
    ratio: np.ndarray  # of the axes
    angle: np.ndarray  # of the major axis, from east to north
    to_sky: np.ndarray  # (source, 2, 2): from a step in (x, y) to one in (east, north)
    pixel_area: np.ndarray  # on the sky


def magnitudes(rng, count, bright, faint, slope):
    """Their number rises by `slope` dex a magnitude."""
    return np.log10(rng.uniform(10 ** (slope * bright), 10 ** (slope * faint), count)) / slope


def supernova_shape(days_from_peak):
    """1 at the peak. It rises on a scale of 3 days, and fades on one of 20."""
    days = np.clip(days_from_peak + 3 * np.log(17 / 3), -60, None)
    return np.exp(-days / 20) / (1 + np.exp(-days / 3)) / 0.655


def draw_light(shape, sources, psf):
    """The expected electrons of all sources, without sky."""
    padded = np.add(shape, 2 * REACH_PX)
    points, galaxies = np.zeros((2, *padded))
    reach = np.maximum(REACH_PX, 7 * sources.radius)[:, None]
    centres = sources.xy + REACH_PX
    starts = np.maximum((centres - reach).astype(int), 0)
    stops = np.minimum((centres + reach).astype(int) + 2, padded[::-1])
    for row in np.flatnonzero((stops > starts).all(axis=1)):
        (x0, y0), (x1, y1) = starts[row], stops[row]
        dx = np.arange(x0, x1) - centres[row, 0]
        dy = np.arange(y0, y1)[:, None] - centres[row, 1]
        if sources.radius[row]:
            _add_galaxy(galaxies[y0:y1, x0:x1], sources, row, dx, dy)
        else:
            points[y0:y1, x0:x1] += sources.electrons[row] * psf.profile(dx, dy) / psf.total
    light = points + signal.fftconvolve(galaxies, psf.kernel, "same")
    return light[REACH_PX:-REACH_PX, REACH_PX:-REACH_PX].clip(0)


def _add_galaxy(stamp, sources, row, dx, dy):
    east, north = (per_x * dx + per_y * dy for per_x, per_y in sources.to_sky[row])
    turned = (east + 1j * north) * np.exp(-1j * sources.angle[row])
    for share, width in DISC_GAUSSIANS:
        # No Gaussian is narrower than one unit, so that pixels sample it well.
        major = np.hypot(width * sources.radius[row], 1)
        minor = np.hypot(width * sources.radius[row] * sources.ratio[row], 1)
        sigmas_squared = (turned.real / major) ** 2 + (turned.imag / minor) ** 2
        profile = np.exp(-0.5 * sigmas_squared) / (2 * np.pi * major * minor)
        stamp += sources.electrons[row] * share * profile * sources.pixel_area[row]


def photon_error(variance, psf, x, y):
    """Of a PSF flux at a pixel, with all other light known."""
    core = psf.kernel[_core_around(REACH_PX, REACH_PX)]
    return np.sum(core**2 / variance[_core_around(x, y)]) ** -0.5


def _core_around(x, y):
    return np.s_[y - CORE_PX : y + CORE_PX + 1, x - CORE_PX : x + CORE_PX + 1]
