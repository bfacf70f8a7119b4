"""An overscan that no card names, as the pixels of a lit frame show it."""

import numpy as np
from scipy import ndimage

from nn2.errors import InputError
from nn2.read.fits.hdus import StoredImage, read_values
from nn2.read.images.assemble import pixel_noise

EDGE_COLUMNS = 8
"""More than the few odd columns at each end of an overscan, and fewer than any overscan has."""
WIDEST_SHARE = 0.25
"""Of the frame. A dark half is an amplifier with another bias level."""
ROW_BANDS = 4
"""An overscan runs the whole height of a frame, and the shadow of a round field stop does not."""
STEP_SIGMAS = 3.0
"""The image lies at least this far above its overscan, in the noise of one pixel."""
EVEN_SHARE = 0.02
"""Of that step. The charge that trails into an overscan is less, and vignetting slopes by more."""
UNLIT_NOISE = 0.9
"""Of the image's. An overscan lacks the photons' noise; columns that only have another bias level do not."""
_SAMPLE_ROWS = 256


def read_unlit_columns(image: StoredImage, name: str) -> range | None:
    """As `unlit_columns`, of an image on disk. One that cannot be read shows none, and is reported when it is used."""
    try:
        return unlit_columns(read_values(image, name))
    except InputError:
        return None


def unlit_columns(pixels: np.ndarray) -> range | None:
    """Find the strip at the left or right edge that saw no light.

    Parameters
    ----------
    pixels
        (y, x), of a raw frame that was exposed.

    Returns
    -------
    range or None
        Its 0-based columns; None unless they are even, end in a sharp step and lack photon noise.
    """
    width = pixels.shape[1]
    if width * WIDEST_SHARE < EDGE_COLUMNS:
        return None
    rows = np.nan_to_num(pixels[:: max(1, len(pixels) // _SAMPLE_ROWS)], posinf=0, neginf=0)
    profiles = np.array([np.median(band, axis=0) for band in np.array_split(rows, ROW_BANDS)])  # (band, x)
    darkest = np.argsort(profiles.mean(axis=0), kind="stable")[: 2 * EDGE_COLUMNS]
    floors = np.median(profiles[:, darkest], axis=1, keepdims=True)
    heights = profiles - floors
    step = float(np.median(heights))
    read_noise = pixel_noise(rows[:, darkest].T)
    if not read_noise or step < STEP_SIGMAS * read_noise:
        return None

    tolerance = max(EVEN_SHARE * step, read_noise)
    is_even = np.all(np.abs(heights) < tolerance, axis=0)
    runs = [range(run.start, run.stop) for (run,) in ndimage.find_objects(ndimage.label(is_even)[0])]
    strip = max(runs, key=len, default=range(0))
    if not EDGE_COLUMNS <= len(strip) <= WIDEST_SHARE * width:
        return None
    if strip.start <= EDGE_COLUMNS:
        beside = heights[:, strip.stop - 1 : strip.stop + EDGE_COLUMNS]
    elif strip.stop >= width - EDGE_COLUMNS:
        beside = heights[:, strip.start - EDGE_COLUMNS : strip.start + 1]
    else:
        return None
    is_sharp = np.abs(np.diff(beside.mean(axis=0))).max() > 2 * tolerance
    lacks_photons = read_noise < UNLIT_NOISE * pixel_noise(rows.T)
    return strip if is_sharp and lacks_photons else None
