"""The sums of differences on one block, kept so that a new epoch subtracts only its own pairs."""

import zlib
from collections.abc import Collection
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
    def round_and_keep(sums: np.ndarray, epochs: tuple[str, ...], pairs: Collection[Pair]) -> "KeptSums":
        """``sums``, (epoch, y, x), is rounded in place, so that a resumed run finds the same peaks."""
        planes = sums.view(np.uint32)
        boxes, parts = [Box.holding_true(plane) for plane in planes], []
        for plane, box in zip(planes, boxes, strict=True):
            upper_bits = (plane[box.slices] + np.uint32(0x8000)) >> 16
            plane[box.slices] = upper_bits << 16
            parts.append(upper_bits.astype("<u2").ravel())
        low, high = np.concatenate(parts).view(np.uint8).reshape(-1, 2).T.copy()
        deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
        deflated = np.frombuffer(deflater.compress(high.data) + deflater.flush(), np.uint8)
        return KeptSums(epochs, np.array(list(pairs)), np.array([box.edges for box in boxes]), low, deflated)

    def restore(self, sums: np.ndarray, epochs: tuple[str, ...], wanted: Collection[Pair]) -> set[Pair]:
        """Fill ``sums`` and return the pairs that they hold: none, if one of them is no longer wanted."""
        if not set(self.epochs) <= set(epochs):
            return set()
        place = np.array([epochs.index(key) for key in self.epochs])
        done = set(pair_list(place[self.pairs]))
        if not done <= set(wanted):
            return set()
        boxes = [Box(*edges) for edges in self.boxes.tolist()]
        by_byte = np.array([self.low_bytes, np.frombuffer(zlib.decompress(self.high_bytes.data), np.uint8)])
        parts = np.split(by_byte, np.cumsum([np.prod(box.shape) for box in boxes])[:-1], axis=1)
        for n, box, (low, high) in zip(place, boxes, parts, strict=True):
            bits = high.astype(np.uint32) << 24 | low.astype(np.uint32) << 16
            sums[n].view(np.uint32)[box.slices] = bits.reshape(box.shape)
        return done
