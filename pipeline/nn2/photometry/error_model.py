"""What the stars and the blank sky of a series tell about the errors of its photometry."""

from dataclasses import dataclass, field, replace

import numpy as np

from nn2.numerics.polynomial import LATTICE_SIDE, lattice_weights
from nn2.numerics.statistics import median

LEAST_MARGIN, MOST_MARGIN = 1.2, 2.0
UNFITTED_SHARE = 0.2
"""Of what a kernel leaves of a star, this share counts as flux even after the host's fit: a part in 25 of its power."""
LEAST_WING_ERROR = 0.01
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
    """The errors of stars may have long tails. A change counts as variation against errors this many times as large."""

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
            f"residuals {self.shape_errors[epoch]:.4f}, "
            f"variance × {self.noise_factors[epoch]:.2f}, gain {self.gains[epoch]:.3g}, "
            f"sky filter {self.sky_filter[epoch]}"
        )

    @property
    def shape_floors(self) -> np.ndarray:
        """Over the compact light at a source, the flux that the kernels' finer errors may leave."""
        return self.shape_errors / 2

    @property
    def floors(self) -> np.ndarray:
        """The fractional change of a star that does not yet count as variation."""
        return np.hypot(self.margin * self.flux_errors, self.shape_floors)

    def scale_floors(self, flux: float) -> np.ndarray:
        """The error of the flux scale that must be exceeded, by what stars of this flux (in the site's unit) show."""
        of_stars = np.interp(flux, *self.star_scatter.T) if len(self.star_scatter) else 0.0
        errors = np.maximum(self.flux_errors, of_stars)
        # A non-linearity that hides within the errors of the other stars grows with the flux beyond them.
        floors = self.margin * errors
        return np.maximum(floors, np.minimum(floors * flux / self.linear_flux, MOST_NON_LINEARITY))

    def host_priors(self, scale_errors: np.ndarray, wings: int, *, cautious: bool) -> np.ndarray:
        """(epoch, error): the expected errors of the scale, two shifts, three shapes, and the kernels' wings."""
        margin = self.margin if cautious else 1.0
        shape = margin * self.shape_errors / 2
        # The error of a kernel's sum is that of Gaussian noise, which needs no margin.
        wing = np.maximum(margin * np.maximum(self.flux_errors, LEAST_WING_ERROR), self.sum_errors)
        return np.column_stack([scale_errors, *[shape] * 5, *[wing] * wings])
