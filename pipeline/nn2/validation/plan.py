"""What the experiment does in each field and band, as a reduction without fakes decides it."""

import logging
from dataclasses import dataclass

import numpy as np

from nn2.engine.store.products import Store
from nn2.model.reduction import OUTPUT_ZERO_POINT, FluxScale, Reduction, SeriesHandle
from nn2.psf.coadd import typical_variance
from nn2.steps import series_products as products
from nn2.validation.fakes import Fake

log = logging.getLogger(__name__)

PAPER_MAGNITUDES = 21.0, 25.0
DEPTH_SIGMAS = 5.0
DEPTH_TOLERANCE_MAG = 0.5
"""The paper's magnitudes suit data whose depth is this close to their faint end."""


@dataclass(frozen=True)
class BandPlan:
    """One band of one field. Without a calibration, a magnitude is instrumental: −2.5 log10 of the counts."""

    scale: FluxScale
    ids: tuple[str, ...]
    """Of its epochs, in order of time; the arrays follow it."""
    names: tuple[str, ...]
    numbers: np.ndarray
    mjd: np.ndarray
    phases: np.ndarray
    """0 at the field's first epoch, 1 at its last."""
    seeing_px: np.ndarray
    depth: np.ndarray
    bright: float
    faint: float

    @property
    def key(self) -> tuple[int, str]:
        return self.scale.field, self.scale.band

    @property
    def label(self) -> str:
        return f"field {self.scale.field + 1}, band {self.scale.band}"

    @property
    def magnitude_name(self) -> str:
        return "magnitude" if self.scale.calibrated else "instrumental magnitude"

    @property
    def unit(self) -> str:
        return "flux at magnitude 25" if self.scale.calibrated else f"counts of {self.scale.origin}"

    def magnitude(self, fake: Fake) -> float:
        return self.bright + fake.faintness * (self.faint - self.bright)

    def magnitude_of(self, flux: float) -> float:
        return _zero_point(self.scale) - 2.5 * float(np.log10(flux))

    def flux_of(self, magnitude: float) -> float:
        """In the unit of the outputs."""
        return 10 ** (0.4 * (_zero_point(self.scale) - magnitude))

    def flux(self, fake: Fake) -> np.ndarray:
        """The true curve, in the unit of the outputs."""
        return self.flux_of(self.magnitude(fake)) * fake.shape(self.phases)


def plan_bands(plain: Reduction, store: Store, magnitudes: tuple[float, float] | None) -> list[BandPlan]:
    plans, numbers = [], plain.epoch_numbers()
    for scale in plain.scales:
        epochs, phases = plain.epochs(scale.field, scale.band), _phases(plain, scale.field)
        series = [handle for handle in plain.series if (handle.field, handle.band) == (scale.field, scale.band)]
        qualities = _qualities(series, store)
        seeing, noise = np.transpose([np.median(qualities[epoch.id], 0) for epoch in epochs])
        depth = _zero_point(scale) - 2.5 * np.log10(DEPTH_SIGMAS * noise * scale.factor)
        bright, faint = magnitudes or magnitudes_for(float(np.median(depth)), scale.calibrated)
        plans.append(
            BandPlan(
                scale=scale,
                ids=tuple(epoch.id for epoch in epochs),
                names=tuple(epoch.name for epoch in epochs),
                numbers=np.array([numbers[epoch.id] for epoch in epochs]),
                mjd=np.array([epoch.mjd for epoch in epochs], float),
                phases=np.array([phases[epoch.id] for epoch in epochs]),
                seeing_px=seeing,
                depth=depth,
                bright=bright,
                faint=faint,
            )
        )
    return plans


def magnitudes_for(depth: float, calibrated: bool) -> tuple[float, float]:
    """The paper's range, or one as wide that ends at the depth of a typical epoch."""
    bright, faint = PAPER_MAGNITUDES
    if calibrated and abs(depth - faint) <= DEPTH_TOLERANCE_MAG:
        return bright, faint
    return round(depth, 1) - (faint - bright), round(depth, 1)


def _zero_point(scale: FluxScale) -> float:
    return OUTPUT_ZERO_POINT if scale.calibrated else 0.0


def _phases(plain: Reduction, field: int) -> dict[str, float]:
    epochs = [epoch for epoch in plain.fields[field].epochs if epoch.id not in plain.dropped]
    times = np.array([epoch.mjd for epoch in epochs], float)
    if not np.ptp(times) > 0:
        log.info("The epochs of field %d have no distinct times, so the fakes take them as evenly spaced.", field + 1)
        times = np.arange(len(epochs), dtype=float)
    return {epoch.id: phase for epoch, phase in zip(epochs, (times - times.min()) / np.ptp(times), strict=True)}


def _qualities(series: list[SeriesHandle], store: Store) -> dict[str, list[tuple[float, float]]]:
    """For each epoch, on each of its patches: the seeing, and the noise of a point source in the common unit."""
    qualities: dict[str, list[tuple[float, float]]] = {}
    for handle in series:
        calibration, psfs = products.load_calibration(store, handle), products.load_psfs(store, handle, handle.epochs)
        for n, (epoch, psf) in enumerate(zip(handle.epochs, psfs, strict=True)):
            variance = typical_variance(products.load_epoch(store, handle, epoch)) * calibration.noise_factors[n]
            noise = np.sqrt(variance * psf.noise_area_px) / calibration.scales[n]
            qualities.setdefault(epoch.id, []).append((psf.fwhm_px, noise))
    return qualities
