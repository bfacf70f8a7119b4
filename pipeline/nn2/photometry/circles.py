"""Circular apertures and sky rings on a box of pixels, from photutils, which is slow to import."""

import numpy as np

from nn2.model.grid import Box


def circle_weights(box: Box, centre: np.ndarray, radius_px: float) -> np.ndarray:
    """(y, x): the exact share of each pixel that lies in the circle."""
    from photutils.aperture import CircularAperture

    return CircularAperture(centre - (box.x0, box.y0), radius_px).to_mask().to_image(box.shape)


def ring_pixels(box: Box, centre: np.ndarray, inner_px: float, outer_px: float) -> np.ndarray:
    """(y, x): the pixels whose centres lie in the ring."""
    from photutils.aperture import CircularAnnulus

    return (
        CircularAnnulus(centre - (box.x0, box.y0), inner_px, outer_px).to_mask(method="center").to_image(box.shape) > 0
    )
