"""The normal equations of each epoch's errors on a host, once the source's fluxes are eliminated from them."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from nn2.photometry.pair_graph import PairGraph

MOST_EXACT_EPOCHS = 48
"""The exact solution costs the cube of the number of epochs."""
_TOLERANCE = 1e-3


class HostEquations:
    """Each epoch has one unknown for each shape: the flux of the point source first, and then the errors.

    Parameters
    ----------
    graph
        Of the pairs.
    overlaps : ndarray, shape (pair, filter, shape)
        From `Pairs.overlaps`.
    """

    def __init__(self, graph: PairGraph, overlaps: np.ndarray) -> None:
        self._graph, self._overlaps, self._inverse = graph, overlaps, graph.inverse
        self.own = graph.over_links(overlaps)
        """(epoch, filter, shape): what each epoch's own shapes add to its sum of differences."""

    @cached_property
    def _partners(self) -> sparse.bsr_array:
        shape = (self.own.shape[0] * self.own.shape[1],) * 2
        return sparse.bsr_array((self._overlaps, self._graph.links[1], self._graph.starts), shape=shape)

    def response(self, amounts: np.ndarray) -> np.ndarray:
        """(epoch, filter): the filtered sums of differences for (epoch, shape) amounts."""
        of_partners = (self._partners @ amounts.ravel()).reshape(amounts.shape)
        return np.einsum("nfs,ns->nf", self.own, amounts) - of_partners

    def response_to_flux(self, flux: np.ndarray) -> np.ndarray:
        """(epoch, error): what a light curve adds to the sums under the errors' filters."""
        first, second = self._graph.links
        return self._graph.over_links(self._overlaps[:, 1:, 0] * (flux[first] - flux[second])[:, None])

    def solve(self, right_side: np.ndarray, priors: np.ndarray, trust: float) -> tuple[np.ndarray, np.ndarray]:
        """The (epoch, error) errors over their ``priors``, and the covariance that they add to the fluxes.

        ``trust`` is the factor on the weight of the data against the priors.
        """
        scaled_side = trust * priors * right_side
        if len(priors) > MOST_EXACT_EPOCHS:
            return self._solve_iteratively(scaled_side, priors, trust)
        leak = self._eliminated[0] * priors.ravel()
        solved = np.linalg.solve(self._normal(priors, trust), np.vstack([scaled_side.ravel(), leak]).T)
        return solved[:, 0].reshape(priors.shape), _nearest_covariance(leak @ solved[:, 1:])

    def pulls(self, right_side: np.ndarray, priors: np.ndarray, trust: float) -> np.ndarray:
        """The first half of `solve`."""
        if len(priors) > MOST_EXACT_EPOCHS:
            return self.solve(right_side, priors, trust)[0]
        return np.linalg.solve(self._normal(priors, trust), (trust * priors * right_side).ravel()).reshape(priors.shape)

    @cached_property
    def _eliminated(self) -> tuple[np.ndarray, np.ndarray]:
        """What each error of each epoch leaks into the fluxes, and the errors' normal matrix with the fluxes free."""
        (count, shapes, _), (first, second) = self.own.shape, self._graph.links
        matrix = np.zeros((count, shapes, count, shapes))
        matrix[first, :, second, :] = -self._overlaps
        matrix[np.arange(count), :, np.arange(count), :] = self.own
        leak = self._inverse @ matrix[:, 0, :, 1:].reshape(count, -1)
        return leak, matrix[:, 1:, :, 1:].reshape(leak.shape[1], -1) - matrix[:, 1:, :, 0].reshape(-1, count) @ leak

    def _normal(self, priors: np.ndarray, trust: float) -> np.ndarray:
        sigma = priors.ravel()
        normal = self._eliminated[1] * np.outer(trust * sigma, sigma)
        normal.flat[:: len(sigma) + 1] += 1
        return normal

    def _solve_iteratively(
        self, scaled_side: np.ndarray, priors: np.ndarray, trust: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Among many epochs, those of the partners average out: each epoch's errors are nearly its own affair."""
        own = self.own
        leak = np.divide(own[:, 0, 1:], own[:, 0, :1], out=np.zeros_like(priors), where=own[:, 0, :1] > 0)
        normal = own[:, 1:, 1:] - own[:, 1:, :1] * leak[:, None]
        alone = np.linalg.inv(trust * priors[:, :, None] * normal * priors[:, None] + np.eye(priors.shape[1]))

        def each_alone(values: np.ndarray) -> np.ndarray:
            return np.einsum("nab,nb->na", alone, values.reshape(priors.shape))

        def all_together(pulls: np.ndarray) -> np.ndarray:
            sums = self.response(np.c_[np.zeros(len(priors)), priors * pulls])
            return trust * priors * (sums[:, 1:] - self.response_to_flux(self._inverse @ sums[:, 0])) + pulls

        operator = LinearOperator((priors.size,) * 2, lambda side: all_together(each_alone(side)).ravel(), dtype=float)
        side = gmres(operator, scaled_side.ravel(), rtol=_TOLERANCE, restart=30, maxiter=2)[0]
        leak *= priors
        return each_alone(side), np.diag(np.abs(np.sum(leak * each_alone(leak), 1)))


def _nearest_covariance(matrix: np.ndarray) -> np.ndarray:
    """The window makes the normal equations not quite symmetric."""
    variances, directions = np.linalg.eigh((matrix + matrix.T) / 2)
    return (directions * np.abs(variances)) @ directions.T
