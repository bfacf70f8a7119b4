"""What the stars and the blank sky of a series tell about the errors of its photometry."""

from dataclasses import dataclass, field, replace

import numpy as np

from nn2.numerics.polynomial import LATTICE_SIDE, lattice_weights
from nn2.numerics.statistics import median
from nn2.subtraction.clipping import SHAPE_FLOOR

LEAST_MARGIN, MOST_MARGIN = 1.2, 2.0
MOST_NON_LINEARITY = 0.015
"""Of a detector short of saturation."""
_OF_THE_SERIES = "star_scatter", "linear_flux", "margin"


@dataclass(frozen=True)
class Calibration:
    """Per epoch, what the stars and the empty places tell about the photometry."""

    scales: np.ndarray
    """The epoch's counts for one unit of common flux. Their median is 1."""
    flux_errors: np.ndarray
    """Fractional error with which its subtractions take out a constant star."""
    shape_errors: np.ndarray
    """RMS of what they leave of a star, over that of the star."""
    noise_factors: np.ndarray
    """Measured variance at empty places, over that predicted from its variance plane."""
    gains: np.ndarray
    """Electrons per unit; infinite where nothing tells."""
    sum_errors: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """Fractional error with which they take out a smooth host."""
    throughputs: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    """(epoch, spatial term): the logarithm of its local scale over its usual one."""
    sky_filter: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    """Index in `SKY_FILTERS_FWHM` of the filter that its sky calls for everywhere."""
    star_scatter: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    """(step, 2): a flux in the site's unit, and the fractional scatter of the stars that bright."""
    noise_maps: np.ndarray = field(default_factory=lambda: np.zeros((1, LATTICE_SIDE**2)))
    """(epoch, lattice point): the fractional error that the noise of the stamps gives to its kernels."""
    linear_flux: float = np.inf
    """In the site's unit. No star shows how the detector treats a brighter one."""
    margin: float = MOST_MARGIN
    """The errors of the worst constant stars, over those of a typical one."""
    psf_errors: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """By what fraction of their flux its stars miss the PSF's model, in each mode of shape."""
    drifts: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    """(epoch, pattern): fractional changes that a constant star shows in step, each by a Gaussian amount of its own."""

    def at(self, x: float, y: float, shape: tuple[int, int]) -> "Calibration":
        """The errors at one position: larger where the kernels are extrapolated. Its maps have that one point."""
        local = self.noise_maps @ lattice_weights(x, y, shape)
        beyond_typical = np.sqrt(np.maximum(local**2 - median(self.noise_maps, 1) ** 2, 0))
        return replace(
            self,
            flux_errors=np.hypot(self.flux_errors, beyond_typical),
            shape_errors=np.hypot(self.shape_errors, beyond_typical),
            noise_maps=local[:, None],
        )

    def of_epochs(self, epochs: np.ndarray) -> "Calibration":
        """For some of the epochs."""
        per_epoch = {name: values for name, values in vars(self).items() if name not in _OF_THE_SERIES}
        return replace(self, **{name: values[epochs] for name, values in per_epoch.items() if len(values) > 1})

    def describe(self, epoch: int) -> str:
        """One epoch's figures, for the log."""
        return (
            f"scale {self.scales[epoch]:.4f} ± {self.flux_errors[epoch]:.4f}, "
            f"residuals {self.shape_errors[epoch]:.4f}, PSF {self.psf_errors[epoch]:.4f}, "
            f"drifts {np.linalg.norm(self.drifts[epoch]):.4f}, "
            f"variance × {self.noise_factors[epoch]:.2f}, gain {self.gains[epoch]:.3g}, "
            f"sky filter {self.sky_filter[epoch]}"
        )

    @property
    def psf_tolerances(self) -> np.ndarray:
        """The share of a source's change that may have any shape, wherever it lies."""
        return np.hypot(self.psf_errors, SHAPE_FLOOR)

    @property
    def floors(self) -> np.ndarray:
        """For the search, which fits no host: the fractional change of a star that does not yet count as variation."""
        return self.margin * np.hypot(self.flux_errors, self.shape_errors / 4)

    def scale_errors(self, flux: float) -> np.ndarray:
        """The error of the flux scale, as stars of this flux (in the site's unit) show it."""
        of_stars = np.interp(flux, *self.star_scatter.T) if len(self.star_scatter) else 0.0
        return np.maximum(self.flux_errors, of_stars)

    def host_priors(self, flux: float, wings: int, *, at_worst: bool) -> np.ndarray:
        """(epoch, error): the expected errors of the scale, two shifts, three shapes, and the kernels' wings.

        They are those of a typical star of this flux, or ``at_worst`` of the worst that is still constant.
        """
        margin = self.margin if at_worst else 1.0
        scale, shape = margin * self.scale_errors(flux), margin * self.shape_errors / 2
        if at_worst:  # a non-linearity that hides within the errors of the other stars grows with the flux beyond them
            scale = np.maximum(scale, np.minimum(scale * flux / self.linear_flux, MOST_NON_LINEARITY))
        # The error of a kernel's sum is that of Gaussian noise, which needs no margin.
        wing = np.maximum(margin * np.maximum(self.flux_errors, SHAPE_FLOOR), self.sum_errors)
        return np.column_stack([scale, *[shape] * 5, *[wing] * wings])
