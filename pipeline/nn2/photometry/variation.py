"""How surely a light curve is not constant: in any way, in one epoch, or along a smooth bump in time."""

from dataclasses import dataclass

import numpy as np

from nn2.numerics.statistics import best_of_sigmas, chi2_sigmas
from nn2.photometry.covariance import error_terms
from nn2.photometry.source import Assessment


@dataclass(frozen=True)
class Variation:
    """A light curve against the best constant."""

    flux: np.ndarray
    """(epoch,)"""
    precision: np.ndarray
    """(epoch, epoch): it gives the χ² with the level fitted out, and is zero for an epoch that has no flux."""

    @staticmethod
    def of(flux: np.ndarray, covariance: np.ndarray, used: np.ndarray) -> "Variation":
        precision = np.zeros_like(covariance)
        if used.sum() > 1:
            precision[np.ix_(used, used)] = precision_about_mean(covariance[np.ix_(used, used)])
        return Variation(flux, precision)

    @property
    def chi2(self) -> float:
        return float(self.flux @ self.precision @ self.flux)

    @property
    def epochs(self) -> int:
        return int(np.count_nonzero(np.diag(self.precision)))

    @property
    def single_chi2(self) -> np.ndarray:
        """(epoch,): the χ² that each epoch alone would explain."""
        return self.along(np.eye(len(self.flux))) ** 2

    @property
    def sigmas(self) -> float:
        """The Gaussian deviation that is as unlikely as the χ², or as its largest single term."""
        if self.epochs < 2:
            return 0.0
        return float(max(chi2_sigmas(self.chi2, self.epochs - 1), best_of_sigmas(self.single_chi2.max(), self.epochs)))

    def along(self, shapes: np.ndarray) -> np.ndarray:
        """(shape,): the amplitude of each of some curves (shape, epoch) over its error; 0 for one that is flat here."""
        filters = shapes @ self.precision
        information = np.vecdot(filters, shapes)
        is_seen = information > 1e-9 * np.trace(self.precision)
        return is_seen * (filters @ self.flux) / np.sqrt(np.where(is_seen, information, 1))


def variation_of(source: Assessment) -> Variation:
    """Against all that a constant source may do, by the worst of the series' constant stars."""
    return Variation.of(source.flux, error_terms(source, at_worst=True).if_constant, source.pairs.measured)


def precision_about_mean(covariance: np.ndarray) -> np.ndarray:
    """The matrix that gives the χ² of a light curve against the best constant."""
    # A constant added to the covariance changes nothing once the level is fitted out, and makes it invertible.
    precision = np.linalg.inv(covariance + np.median(np.diag(covariance)))
    level = precision.sum(1)
    return precision - np.outer(level, level) / level.sum()
