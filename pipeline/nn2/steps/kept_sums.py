"""The sums of differences on one block, kept so that a new epoch subtracts only its own pairs."""

import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.grid import Box
from nn2.steps.series_products import pair_list

Pair = tuple[int, int]


@dataclass(frozen=True)
class KeptSums:
    """Each value is kept as the upper 16 bits of its float, which hold three digits."""

    epochs: tuple[str, ...]
    """By their keys."""
    pairs: np.ndarray
    """(pair, 2): indices in ``epochs``."""
    boxes: np.ndarray
    """(epoch, 4): the edges of the part of the block in which each has a sum."""
    low_bytes: np.ndarray
    """Of those parts, one after another."""
    high_bytes: np.ndarray
    """Likewise, but deflated: they hold only signs and powers of two."""

    @staticmethod
    def round_and_keep(
        sums: np.ndarray, boxes: Sequence[Box], epochs: tuple[str, ...], pairs: Collection[Pair]
    ) -> "KeptSums":
        """``sums``, (epoch, y, x), is zero beyond ``boxes``. It is rounded in place, as a resumed run finds it."""
        parts = []
        for plane, box in zip(sums.view(np.uint32), boxes, strict=True):
            bits = plane[box.slices]
            bits += np.uint32(0x8000)
            bits &= np.uint32(0xFFFF0000)
            parts.append((bits >> 16).astype("<u2").ravel())
        values = np.concatenate(parts)
        low_bytes, high_bytes = values.astype(np.uint8), (values >> 8).astype(np.uint8)
        deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
        deflated = np.frombuffer(deflater.compress(high_bytes.data) + deflater.flush(), np.uint8)
        edges = np.array([box.edges for box in boxes])
        return KeptSums(epochs, np.array(list(pairs)), edges, low_bytes, deflated)

    def restore(self, sums: np.ndarray, epochs: tuple[str, ...], wanted: Collection[Pair]) -> set[Pair]:
        """Fill ``sums`` and return the pairs that they hold: none, if one of them is no longer wanted."""
        if not set(self.epochs) <= set(epochs):
            return set()
        place = np.array([epochs.index(key) for key in self.epochs])
        done = set(pair_list(place[self.pairs]))
        if not done <= set(wanted):
            return set()
        high_bytes = np.frombuffer(zlib.decompress(self.high_bytes.data), np.uint8)
        first = 0
        for n, edges in zip(place, self.boxes.tolist(), strict=True):
            bits = sums[n].view(np.uint32)[Box(*edges).slices]
            own = slice(first, first + bits.size)
            values = high_bytes[own].astype(np.uint16) << 8 | self.low_bytes[own]
            np.left_shift(values.reshape(bits.shape), 16, out=bits, dtype=np.uint32)
            first = own.stop
        return done
