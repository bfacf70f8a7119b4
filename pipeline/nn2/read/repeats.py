"""Tell one exposure given twice from two exposures with one time."""

from collections.abc import Sequence

import numpy as np

from nn2.errors import InputError
from nn2.read.fits.hdus import StoredImage, read_values
from nn2.read.images.assemble import pixel_noise

_SAMPLE_ROWS = 4
# fpack's default rounding leaves 0.07 of the noise, its coarsest 0.3; two exposures differ by 1.4.
_MAX_ROUNDING = 0.4


def find_copies(images: Sequence[StoredImage]) -> dict[int, int]:
    """Among images of one shape: for each copy, the index of its first occurrence. Few pixels are read of the rest."""
    middle = slice(images[0].shape[0] // 2, images[0].shape[0] // 2 + _SAMPLE_ROWS)
    originals: dict[int, np.ndarray] = {}
    copies = {}
    for index, image in enumerate(images):
        try:
            sample = read_values(image, image.path, middle)
            alike = (n for n, other in originals.items() if _same(sample, other, image.tiled or images[n].tiled))
            first = next((n for n in alike if _same_image(image, images[n])), None)
        except InputError:  # it is reported when its pixels are wanted
            continue
        if first is None:
            originals[index] = sample
        else:
            copies[index] = first
    return copies


def _same_image(a: StoredImage, b: StoredImage) -> bool:
    return _same(read_values(a, a.path), read_values(b, b.path), a.tiled or b.tiled)


def _same(a: np.ndarray, b: np.ndarray, rounded: bool) -> bool:
    if not rounded:
        if abs(float(a[0, -1]) - float(b[0, -1])) > 0:  # settles nearly all of the many pairs of a series with no times
            return False
        return np.array_equal(a, b, equal_nan=True)
    with np.errstate(all="ignore"):
        difference = np.nan_to_num(a - b, posinf=0, neginf=0)
        return bool(np.sqrt(np.mean(np.square(difference), dtype=float)) <= _MAX_ROUNDING * pixel_noise(a))
