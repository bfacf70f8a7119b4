"""All that is known of one band on one patch once its pairs are subtracted."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nn2.model.cover import covered_box, sampled_cover
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.psf.coadd import Coadd, epoch_depths
from nn2.psf.model import Psf
from nn2.solver.graph import components
from nn2.subtraction.basis import Basis
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.stamps import NO_POSITIONS


@dataclass(frozen=True)
class Series:
    """The epochs, in order of time, and the kernels from which any part of any difference can be made."""

    epochs: tuple[Epoch, ...]
    psfs: tuple[Psf, ...]
    coadd: Coadd
    basis: Basis
    stamps: np.ndarray
    kernels: dict[tuple[int, int], Kernel]
    """By the indices of (convolved, target)."""
    variables: np.ndarray = field(default_factory=NO_POSITIONS.copy)
    """(variable, 2): the point sources that were free in the kernels' fits."""
    leverage: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(stamp,): how much of a change in each goes into a typical kernel. Empty if that is not known."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.coadd.image.shape[0], self.coadd.image.shape[1]

    @cached_property
    def depths(self) -> np.ndarray:
        """(epoch,): the inverse variance of a faint point source's flux, in units of the coadd's noise."""
        return self.coadd.noise**2 * epoch_depths(self.epochs, self.psfs)

    @cached_property
    def linked(self) -> np.ndarray:
        """(epoch, epoch): which were subtracted from each other."""
        linked = np.zeros((len(self.epochs),) * 2, bool)
        linked[tuple(np.reshape(list(self.kernels), (-1, 2)).astype(int).T)] = True
        return linked | linked.T

    @cached_property
    def cover(self) -> np.ndarray:
        """(epoch, point): which have data where, at `nn2.model.cover.sample_points`."""
        return sampled_cover(self.epochs)

    def covering(self, x: float, y: float) -> np.ndarray:
        """The epochs that have data at a position."""
        height, width = self.shape
        row = min(max(round(y), 0), height - 1)
        column = min(max(round(x), 0), width - 1)
        no_data = int(PixelFlag.NO_DATA)
        x0, y0, x1, y1 = self._covered_edges
        within = np.flatnonzero((x0 <= column) & (column < x1) & (y0 <= row) & (row < y1))
        return within[[not self.epochs[n].mask[row, column] & no_data for n in within.tolist()]]

    @cached_property
    def _covered_edges(self) -> np.ndarray:
        return np.transpose([covered_box(epoch).edges for epoch in self.epochs])

    def groups_at(self, x: float, y: float) -> list[np.ndarray]:
        """The covering epochs, split into the groups that kernels join. Usually there is one.

        Pointings that share too few stars for a kernel still overlap, and nothing ties the flux in one to the other's.
        """
        covering = self.covering(x, y)
        labels = components(self.linked[np.ix_(covering, covering)]) if len(covering) else covering
        groups = [covering[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1)]
        return groups if len(groups) > 1 else [covering]

    def part(self, epochs: np.ndarray, linked: np.ndarray) -> "Series":
        """Some of the epochs, with the pairs among them that ``linked``, (epoch, epoch), marks."""
        whole = epochs.tolist()
        pairs = {(i, j): (whole[i], whole[j]) for i, j in np.argwhere(linked).tolist()}
        return replace(
            self,
            epochs=tuple(self.epochs[n] for n in whole),
            psfs=tuple(self.psfs[n] for n in whole),
            kernels={pair: self.kernels[in_whole] for pair, in_whole in pairs.items() if in_whole in self.kernels},
        )


def by_convolved(pairs: list[tuple[int, int]]) -> Iterator[tuple[int, list[int]]]:
    """Each convolved epoch with its targets: the unit in which pairs share work."""
    targets: dict[int, list[int]] = {}
    for convolved, target in sorted(pairs):
        targets.setdefault(convolved, []).append(target)
    yield from targets.items()
