"""Choose the frame whose pixels and WCS a series is put on."""

import logging

import numpy as np

from nn2.model.frame import FrameSummary
from nn2.register.mapping import Mapping, lattice
from nn2.register.observations import HeaderMaps
from nn2.register.sphere import SkyMap, separation_arcsec, wcs_cards

log = logging.getLogger(__name__)

WCS_AGREEMENT = 1.5
"""A header agrees with the others if it is within this many times their usual distance from the consensus,"""
WCS_SLACK_ARCSEC = 0.1
"""plus this."""
WCS_WARNING_ARCSEC = 5.0
SAME_PIXEL_SCALE = 0.05
OFF_CENTRE_COST = 4.0
"""Lying a quarter of a frame off centre is as bad as being the poorest frame in place of the best."""


def choose_reference(frames: list[FrameSummary], mappings: dict[str, Mapping], skies: HeaderMaps) -> str:
    """A good, central frame with the usual pixel scale and a WCS that the others bear out. Frames come best first."""
    names = [frame.name for frame in frames]
    centres = np.array([mappings[name].outline().mean(axis=0) for name in names])
    zoom = np.array([mappings[name].magnification for name in names])
    size = np.median(zoom * [min(frame.shape) for frame in frames])
    off_centre = np.linalg.norm(centres - np.median(centres, axis=0), axis=1) / size
    cost = np.arange(len(names)) / len(names) + OFF_CENTRE_COST * off_centre
    odd_scale = abs(np.log(zoom / np.sort(zoom)[(len(zoom) - 1) // 2])) > SAME_PIXEL_SCALE
    errors = _wcs_errors(mappings, skies)
    limit = WCS_AGREEMENT * np.median(list(errors.values())) + WCS_SLACK_ARCSEC if errors else np.inf
    doubtful = [errors.get(name, np.inf) > limit for name in names]
    not_green = [frame.meta.colour in ("R", "B") for frame in frames]  # of a colour camera's frame
    return names[np.lexsort((cost, not_green, odd_scale, doubtful))[0]]


def reference_wcs(
    frames: list[FrameSummary], reference: str, mappings: dict[str, Mapping], skies: HeaderMaps
) -> str | None:
    """The reference's header WCS; if it has none, that of the most credible frame, carried over."""
    errors = _wcs_errors(mappings, skies)
    if reference in errors:
        if errors[reference] > WCS_WARNING_ARCSEC + 3 * np.median(list(errors.values())):
            log.warning(
                "%s: its WCS is %.0f arcsec from that of the other frames, and the outputs use it. "
                "Choose another --reference, or give a --catalog.",
                reference,
                errors[reference],
            )
        return next(frame.meta.wcs for frame in frames if frame.name == reference)
    if not errors:
        return None
    donor = min(errors, key=lambda name: (errors[name], name))
    log.info("%s has no WCS; the grid takes that of %s", reference, donor)
    sky = skies[donor]
    carried = Mapping.sampled(mappings[reference].shape, lambda xy: sky.mapping.forward(mappings[donor].inverse(xy)))
    return wcs_cards(SkyMap(sky.plane, carried))


def _wcs_errors(mappings: dict[str, Mapping], skies: HeaderMaps) -> dict[str, float]:
    """For each header, how far it puts the corners of the field from where most headers do, in arcseconds."""
    names = [name for name in mappings if name in skies]
    if not names:
        return {}
    corners = mappings[names[0]].forward(lattice(mappings[names[0]].shape, 2))
    claims = np.array([skies[name].to_sky(mappings[name].inverse(corners)) for name in names])
    consensus = np.median(claims, axis=0)
    consensus /= np.maximum(np.linalg.norm(consensus, axis=1, keepdims=True), np.finfo(float).tiny)
    return dict(zip(names, separation_arcsec(claims, consensus).mean(axis=1).tolist(), strict=True))
