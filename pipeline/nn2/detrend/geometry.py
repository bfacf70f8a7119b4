"""Where a chip's data and overscans lie in its array, and where the data go."""

from dataclasses import dataclass, replace

import numpy as np

from nn2.detrend.sections import Section

MIN_OVERSCAN_COLUMNS = 4
"""Fewer cannot give a row's bias level in spite of one bad column."""


@dataclass(frozen=True)
class Amplifier:
    data: Section
    overscan: Section | None = None
    parallel_overscan: Section | None = None
    gain: float = 1.0
    """Electrons per unit; 1 for pixels that stay in their own unit."""


@dataclass(frozen=True)
class ChipGeometry:
    """The amplifiers of one chip. Those of a described camera are in order of x."""

    array_shape: tuple[int, int]
    amplifiers: tuple[Amplifier, ...]
    keeps_shape: bool = False
    """What is trimmed becomes NO_DATA, so that the header's WCS and the user's pixel positions hold."""
    processed: str | None = None
    """The evidence that a described camera's frame has been detrended."""
    whole_chip: bool = True
    """False for a cut-out or a stack, to which the camera's geometry no longer applies."""
    stale: str = ""
    """A card that does not fit the array, as after a trim that left the header as it was."""

    @property
    def has_overscan(self) -> bool:
        return all(each.overscan for each in self.amplifiers)

    @property
    def is_all_image(self) -> bool:
        return self.amplifiers[0].data == Section.covering(self.array_shape)

    @property
    def origin(self) -> tuple[int, int]:
        """The (x, y) in the array of the trimmed chip's first pixel."""
        return min(each.data.x.start for each in self.amplifiers), min(each.data.y.start for each in self.amplifiers)

    @property
    def trimmed_shape(self) -> tuple[int, int]:
        rows = {each.data.y for each in self.amplifiers}
        columns = {each.data.x for each in self.amplifiers}
        return max(_closed_up(y, rows, 0).stop for y in rows), max(_closed_up(x, columns, 0).stop for x in columns)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the detrended frame."""
        return self.array_shape if self.keeps_shape else self.trimmed_shape

    @property
    def places(self) -> list[Section]:
        """Where each amplifier's data lie in the detrended frame."""
        x0, y0 = self.origin if self.keeps_shape else (0, 0)
        rows = {each.data.y for each in self.amplifiers}
        columns = {each.data.x for each in self.amplifiers}
        return [Section(_closed_up(a.data.x, columns, x0), _closed_up(a.data.y, rows, y0)) for a in self.amplifiers]

    @property
    def gain(self) -> float:
        return float(np.mean([each.gain for each in self.amplifiers]))

    def without_gains(self) -> "ChipGeometry":
        return replace(self, amplifiers=tuple(replace(each, gain=1.0) for each in self.amplifiers))

    def join(self, image: np.ndarray, fill: float = 0) -> np.ndarray:
        """A copy of the data sections without the overscans between them."""
        joined = np.full(self.shape, fill, image.dtype)
        for amplifier, place in zip(self.amplifiers, self.places, strict=True):
            joined[place.index] = image[amplifier.data.index]
        return joined


def _closed_up(own: range, ranges: set[range], first: int) -> range:
    start = first + sum(len(each) for each in ranges if each.stop <= own.start)
    return range(start, start + len(own))
