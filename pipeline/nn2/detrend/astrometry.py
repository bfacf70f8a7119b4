"""A first WCS for a trimmed chip: its header's, with the camera's distortion folded in."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from nn2.detrend.cameras import Camera, Distortion, NominalWcs
from nn2.detrend.geometry import ChipGeometry
from nn2.detrend.header import ChipHeader
from nn2.read.headers.wcs import clean_wcs, parse_wcs

SIP_ORDER = 4
"""Follows a wide-field corrector to a few hundredths of a pixel over one chip."""
NOMINAL_SCALE_TOLERANCE = 0.005
NOMINAL_SQUARENESS = 1e-4
"""A nominal WCS has exactly square pixels of the central scale. One that was fitted to stars never has."""


def chip_wcs(cards: str, layout: ChipGeometry, camera: Camera) -> str | None:
    """The WCS of the trimmed chip, given that of its array. A solution with its own distortion is kept."""
    header = fits.Header.fromstring(cards)
    header["CRPIX1"] -= layout.origin[0]
    header["CRPIX2"] -= layout.origin[1]
    if header["CTYPE1"].endswith("-TAN") and camera.distortion and layout.whole_chip:
        wcs = parse_wcs(header.tostring())
        header = _with_distortion(wcs, layout.shape, camera.distortion, camera.pixel_scale_arcsec / 3600)
    return clean_wcs(header)


def nominal_wcs(cards: ChipHeader, camera: Camera, place: NominalWcs) -> str | None:
    """A WCS from the telescope's pointing and the chip's place in the mosaic."""
    ra = _degrees(cards.text(*camera.cards.ra), unit_deg=15)
    dec = _degrees(cards.text(*camera.cards.dec), unit_deg=1)
    if ra is None or dec is None or abs(dec) > 90:
        return None
    return clean_wcs(_tangent_header((ra, dec), place.crpix, np.diag(place.cdelt)))


def _degrees(text: str | None, unit_deg: float) -> float | None:
    try:
        parts = [abs(float(part)) / 60**n for n, part in enumerate((text or "").split(":"))]
    except ValueError:
        return None
    return (-1 if text and text.startswith("-") else 1) * sum(parts) * unit_deg


def _tangent_header(crval: tuple[float, float], crpix: tuple[float, float], matrix: np.ndarray) -> fits.Header:
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    for i in range(2):
        header.update({f"CRVAL{i + 1}": crval[i], f"CRPIX{i + 1}": crpix[i]})
        header.update({f"CD{i + 1}_{j + 1}": matrix[i, j] for j in range(2)})
    return header


def _with_distortion(wcs: WCS, shape: tuple[int, int], distortion: Distortion, scale_deg: float) -> fits.Header:
    """The optical axis is taken to be at CRPIX."""
    y, x = np.meshgrid(np.linspace(0, shape[0] - 1, 15), np.linspace(0, shape[1] - 1, 11), indexing="ij")
    pixels = np.c_[x.ravel(), y.ravel()]
    offsets = pixels - (wcs.wcs.crpix - 1)
    scales = np.linalg.svd(wcs.pixel_scale_matrix, compute_uv=False) / scale_deg
    binning = max(1, round(scales.mean()))
    shift = offsets * (_sky_over_detector(binning * np.hypot(*offsets.T), distortion)[:, None] - 1)
    nominal = abs(scales.mean() / binning - 1) < NOMINAL_SCALE_TOLERANCE
    if not (nominal and np.ptp(scales) < NOMINAL_SQUARENESS * binning):
        # The header's matrix holds the distortion's linear part already, so only the curvature is new.
        plane = np.c_[np.ones(len(pixels)), pixels]
        shift -= plane @ np.linalg.lstsq(plane, shift)[0]
    return _fit_sip(pixels, wcs.wcs_pix2world(pixels + shift, 0))


def _sky_over_detector(radius: np.ndarray, distortion: Distortion) -> np.ndarray:
    factor = np.polynomial.Polynomial(distortion.coefficients)
    if distortion.maps == "detector_to_sky":
        return factor(radius)
    ratio = np.ones_like(radius)
    # Each turn gains more than a digit for any distortion of a few per cent.
    for _ in range(10):
        ratio = 1 / factor(radius * ratio)
    return ratio


def _fit_sip(pixels: np.ndarray, sky: np.ndarray) -> fits.Header:
    """A TAN-SIP header, tangent at the middle point, where the polynomial is best conditioned."""
    centre, tangent = pixels[len(pixels) // 2], tuple(sky[len(sky) // 2])
    plane = WCS(_tangent_header(tangent, (1, 1), np.eye(2))).wcs_world2pix(sky, 0)
    reach = centre.max()
    u, v = ((pixels - centre) / reach).T
    powers = [(n - q, q) for n in range(1, SIP_ORDER + 1) for q in range(n + 1)]
    terms = np.linalg.lstsq(np.stack([u**p * v**q for p, q in powers], axis=1), plane)[0]
    terms /= reach ** np.sum(powers, axis=1)[:, None]
    header = _tangent_header(tangent, tuple(centre + 1), terms[:2].T)
    header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=SIP_ORDER, B_ORDER=SIP_ORDER)
    for (p, q), term in zip(powers[2:], terms[2:], strict=True):
        header[f"A_{p}_{q}"], header[f"B_{p}_{q}"] = np.linalg.solve(terms[:2].T, term)
    return header
