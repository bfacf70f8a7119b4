"""The pairs that measure one position, and what follows from their weights alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.solver.graph import laplacian_inverse
from nn2_kernels.products import sparse_product


@dataclass(frozen=True)
class PairGraph:
    """A fit asks for each of these many times, and they are computed once."""

    weights: np.ndarray
    """(epoch, epoch), and zero for a missing pair."""

    @cached_property
    def laplacian(self) -> np.ndarray:
        """L of the NN2 equations L V = b."""
        return np.diag(self.weights.sum(0)) - self.weights

    @cached_property
    def inverse(self) -> np.ndarray:
        return laplacian_inverse(self.weights)

    @cached_property
    def measured(self) -> np.ndarray:
        return self.weights.sum(0) > 0

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second epoch of each pair, which comes twice. The first ones rise."""
        return np.divmod(np.flatnonzero(self.weights), len(self.weights))

    @cached_property
    def starts(self) -> np.ndarray:
        """(epoch + 1,): where each epoch's own `links` begin."""
        return np.searchsorted(self.links[0], np.arange(len(self.weights) + 1))

    def over_links(self, values: np.ndarray) -> np.ndarray:
        """For each epoch, the sum of the rows of ``values`` that belong to its own `links`."""
        sums = np.zeros((len(self.weights), *values.shape[1:]))
        sums[self.measured] = np.add.reduceat(values, self.starts[:-1][self.measured])
        return sums

    def over_partners(self, values: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """For each epoch, the sum of its partners' rows of ``values``, each times the factor of its link.

        The cost follows the number of pairs, which in a long series is far below that of all.
        """
        partners = self.links[1]
        return sparse_product(self.starts, partners, np.ones(len(partners)) if factors is None else factors, values)
