"""From a reduction without fakes to the donors of each band, and from fakes to the changes of each frame."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.stars import measure_catalogue
from nn2.engine.context import Context
from nn2.engine.step import Job, Step
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import NN2Error
from nn2.model.frame import Frame, FrameSummary
from nn2.model.grid import Box
from nn2.model.reduction import OUTPUT_ZERO_POINT, FluxScale, Reduction, SeriesHandle
from nn2.numerics.statistics import robust_sigma, weighted_median
from nn2.psf.coadd import spread_over_field
from nn2.steps import series_products as products
from nn2.steps.read import FrameEdit
from nn2.steps.register import PlacedFrame, Registered
from nn2.steps.repair import repaired_frame
from nn2.steps.versions import CURVES
from nn2.validation.donors import Donors, Sightings, choose_donors, mix_donors, sight_stars
from nn2.validation.plan import BandPlan
from nn2.validation.transplant import BODY_FWHM, MEDIAN_VARIANCE, Grafts, with_fakes

log = logging.getLogger(__name__)

DONORS = Step("donors", "Measuring stars for the fakes", follows=CURVES, version=1)
CANDIDATES_PER_PATCH = 60
LEAST_SIGNAL_TO_NOISE = 20.0
"""Of a candidate in a typical epoch. The copy of a fainter star would be mostly noise."""
STARS_ON_CATALOGUE_SCALE = 15


@dataclass(frozen=True)
class HostFrame:
    """A frame that receives fakes."""

    placed: PlacedFrame
    summary: FrameSummary
    epoch: int
    """Index among the epochs of its band."""
    gain: float
    """Electrons per unit of its own pixels; infinite if unknown."""

    def to_frame(self, xy: np.ndarray) -> np.ndarray:
        return self.placed.placement.mapping.inverse(xy)

    def pixel_areas(self, xy: np.ndarray) -> np.ndarray:
        """At its own pixels ``xy``, a star's flux over the sum of its pixels."""
        return self.placed.placement.relative_area(*xy.T) if self.summary.meta.surface_brightness else np.ones(len(xy))


@dataclass(frozen=True)
class Injection:
    """The fakes of one band and round."""

    edits: dict[str, FrameEdit]
    """By the names of the frames."""
    complete: np.ndarray
    """(fake, epoch): false where a frame under the fake had no donor, and so did not get it."""
    covariance: np.ndarray
    """(fake, epoch, epoch): of what was put in about the true curve, from the noise of the donors."""


@dataclass(frozen=True)
class BandDonors:
    """The frames of one field and band, and their donors, whose fluxes are in the unit of the outputs."""

    plan: BandPlan
    frames: tuple[HostFrame, ...]
    donors: Donors
    unit_error: float
    """Fractional, and common to all fakes."""

    def counts_in(self, epoch_name: str) -> float:
        """The counts of an epoch, as `FluxScale.origin` means them, for a flux of 1."""
        own = [n for n, frame in enumerate(self.frames) if self.plan.names[frame.epoch] == epoch_name]
        scales = np.array([self.frames[n].placed.placement.scale for n in own])
        counts = self.donors.counts[own] * scales
        if not np.isfinite(counts).any():  # its stars are all saturated, so only registration can tell
            counts = self.donors.counts * [frame.placed.placement.scale for frame in self.frames]
        return float(np.nanmedian(counts) / np.median(scales)) if own else np.nan

    def inject(self, places: np.ndarray, flux: np.ndarray, store: Store) -> Injection:
        """Plan fakes at ``places`` (fake, 2) on the grid, with ``flux`` (fake, frame). ``store`` holds the frames."""
        shape = len(places), len(self.plan.ids)  # (fake, epoch)
        edits, complete = {}, np.ones(shape, bool)
        exposures, noise2 = np.zeros((2, *shape))
        flux_by_donor = np.zeros((*shape, len(self.donors.flux)))
        for n, frame in enumerate(self.frames):
            height, width = frame.summary.shape
            own = frame.to_frame(places)
            on_frame = Box(0, 0, width, height).grown(round(BODY_FWHM * frame.summary.fwhm_px)).contains(*own.T)
            lit = np.flatnonzero(on_frame & (flux[:, n] > 0))
            if not np.isfinite(self.donors.noise[n]).any():
                complete[lit, frame.epoch] = False
            elif len(lit):
                grafts, mixes, variance = self._grafts(n, own[lit], flux[lit, n])
                key = make_key(frame.placed.handle.key, frame.placed.repairs_key, grafts)
                edits[frame.summary.name] = FrameEdit(key, partial(_add, store, frame.placed, grafts, key))
                exposures[lit, frame.epoch] += 1
                flux_by_donor[lit, frame.epoch] += flux[lit, n, None] * mixes
                noise2[lit, frame.epoch] += flux[lit, n] ** 2 * variance
        exposures = np.maximum(exposures, 1)
        by_donor = flux_by_donor / exposures[..., None] * self.donors.flux_error  # (fake, epoch, donor)
        sky_noise = (noise2 / exposures**2)[..., None] * np.eye(shape[1])
        return Injection(edits, complete, by_donor @ by_donor.transpose(0, 2, 1) + sky_noise)

    def _grafts(self, n: int, places: np.ndarray, flux: np.ndarray) -> tuple[Grafts, np.ndarray, np.ndarray]:
        """For frame n: its grafts, each fake's mix of donors, and the fractional variance that these bring."""
        frame, donors = self.frames[n], self.donors
        xy, noise = frame.to_frame(donors.xy), donors.noise[n]
        errors = np.hypot(noise, donors.flux_error)
        fwhm_px, side_px = frame.summary.fwhm_px, max(frame.summary.shape)
        mixes = np.array([mix_donors(place, xy, errors, fwhm_px, side_px) for place in places])
        used = mixes.any(0)
        shares = (flux[:, None] * mixes / donors.flux)[:, used]
        sky_variance = mixes[:, used] ** 2 @ noise[used] ** 2
        # A copy that is brighter than its donors has more photon noise than a real source.
        inherited = np.sum(mixes[:, used] * shares, 1)
        photon_variance = np.maximum(inherited - 1, 0) / (flux * donors.counts[n] * frame.gain)
        shares *= frame.pixel_areas(xy[used]) / frame.pixel_areas(places)[:, None]
        return Grafts(places, xy[used], shares, frame.gain), mixes, sky_variance + photon_variance


def find_donors(plan: BandPlan, plain: Reduction, registered: Registered, context: Context) -> BandDonors:
    """Choose and measure the stars of one band that its fakes will be made of."""
    series = [handle for handle in plain.series if (handle.field, handle.band) == plan.key]
    frames = _host_frames(plan, plain, series, registered, context.store)
    xy = np.concatenate([_candidates(handle, plain, context.store) for handle in series])
    jobs = [_sighting_job(frame, xy) for frame in frames]
    for failure in context.cache.make(DONORS, jobs).values():
        raise NN2Error(f"The stars for the fakes could not be measured: {failure.message}")
    seen = Sightings.stack([context.store.load(job.product, Sightings) for job in jobs])
    placements = [frame.placed.placement for frame in frames]
    field_px = float(np.median([max(placement.bounds.shape) for placement in placements]))
    donors = choose_donors(xy, seen, np.array([placement.scale for placement in placements]), field_px)
    if donors is None:
        raise NN2Error(
            f"In {plan.label} no star can be copied to make fakes: all are near saturation, an edge or a variable. "
            "Use frames that hold more of the field."
        )
    band = BandDonors(plan, frames, donors, 0.0)
    factor, error = _output_unit(band, plain, series, context.store)
    log.info("%s: %d donors of %d candidates; their unit is known to %.4f", plan.label, len(donors.xy), len(xy), error)
    return BandDonors(plan, frames, replace(donors, flux=donors.flux * factor, counts=donors.counts / factor), error)


def _host_frames(
    plan: BandPlan, plain: Reduction, series: Sequence[SeriesHandle], registered: Registered, store: Store
) -> tuple[HostFrame, ...]:
    placed = {name: frame for field in registered.fields for name, frame in field.frames.items()}
    epoch_gains: dict[str, list[float]] = {}
    for handle in series:
        for epoch, gain in zip(handle.epochs, products.load_calibration(store, handle).gains, strict=True):
            epoch_gains.setdefault(epoch.id, []).append(gain)
    frames = []
    for index, epoch_id in enumerate(plan.ids):
        names = [record.name for record in plain.fields[plan.scale.field].inputs if record.epoch == epoch_id]
        exposures = len({placed[name].handle.file.meta.exposure or name for name in names})
        for name in names:
            summary = registered.frames.summaries[name]
            # An epoch's gain was checked on its stars, but that of a stack is the sum over its exposures.
            checked = float(np.median(epoch_gains[epoch_id])) * placed[name].placement.scale / exposures
            frames.append(HostFrame(placed[name], summary, index, (exposures > 1 and summary.gain) or checked))
    return tuple(frames)


def _candidates(handle: SeriesHandle, plain: Reduction, store: Store) -> np.ndarray:
    """(candidate, 2): bright sources from all over a patch, on the grid, whether or not nn2 took them for stars."""
    coadd, box = products.load_coadd(store, handle), handle.patch.box
    xy = coadd.sources[:, :2] + (box.x0, box.y0)
    variables = np.reshape([(each.x, each.y) for each in plain.found if each.field == handle.field], (-1, 2))
    free = handle.patch.core.contains(*xy.T) & (KDTree(variables).query(xy)[0] > BODY_FWHM * coadd.fwhm_px)
    signal_to_noise = coadd.sources[:, 2]
    least = min(LEAST_SIGNAL_TO_NOISE, signal_to_noise[free].max(initial=0) / 2)
    rows = np.flatnonzero(free & (signal_to_noise >= least))
    return xy[rows[spread_over_field(coadd.sources[rows], box.shape, CANDIDATES_PER_PATCH)]]


def _sighting_job(frame: HostFrame, xy: np.ndarray) -> Job:
    placed, own = frame.placed, frame.to_frame(xy)
    return Job(
        product=f"donors/{placed.handle.id}",
        key=DONORS.key(placed.handle.key, placed.repairs_key, own),
        subject=frame.summary.name,
        make=partial(_sight, placed=placed, xy=own, pixel_areas=frame.pixel_areas(own)),
    )


def _sight(store: Store, placed: PlacedFrame, xy: np.ndarray, pixel_areas: np.ndarray) -> Sightings:
    return sight_stars(repaired_frame(store, placed), xy, pixel_areas)


def _add(store: Store, placed: PlacedFrame, grafts: Grafts, key: str, frame: Frame) -> Frame:
    # The places come from the user's seed, so the noise follows that too, whichever worker draws it.
    return with_fakes(frame, repaired_frame(store, placed), grafts, np.random.default_rng(int(key, 16)))


def _output_unit(
    band: BandDonors, plain: Reduction, series: Sequence[SeriesHandle], store: Store
) -> tuple[float, float]:
    """The factor from the donors' unit to that of the outputs, and its fractional error."""
    donors, scale = band.donors, band.plan.scale
    if any((stars.field, stars.band) == band.plan.key and "" in stars.reasons for stars in plain.calibration_stars):
        return _unit_of_catalogue(donors, scale, series, store)
    if not scale.calibrated:
        origin = [band.plan.names[frame.epoch] == scale.origin for frame in band.frames]
        precision = np.nansum(donors.counts_error[origin] ** -2.0)
        return band.counts_in(scale.origin), float(precision**-0.5) if precision else np.nan
    zero_points = np.array([frame.summary.meta.zero_point for frame in band.frames], float)
    factors = donors.counts * 10 ** (0.4 * (OUTPUT_ZERO_POINT - zero_points))
    if not np.isfinite(factors).any():
        raise NN2Error(
            f"In {band.plan.label} no frame with a zero point has a star to make fakes of. Give a --catalog."
        )
    return _median_with_error(factors, donors.counts_error)


def _unit_of_catalogue(
    donors: Donors, scale: FluxScale, series: Sequence[SeriesHandle], store: Store
) -> tuple[float, float]:
    """A catalogue fixes the flux of constant stars as nn2 measures them, so the donors are measured that way."""
    factors, errors = np.full((2, len(donors.flux)), np.nan)
    for handle in series:
        rows = np.flatnonzero(handle.patch.core.contains(*donors.xy.T))
        rows = rows[np.argsort(-donors.flux[rows])[:STARS_ON_CATALOGUE_SCALE]]
        if len(rows):
            box = handle.patch.box
            stars = np.c_[donors.xy[rows] - (box.x0, box.y0), np.zeros(len(rows))]  # as if all had magnitude 0
            measured = measure_catalogue(products.load_photometer(store, handle), stars, 1.0)
            factors[rows] = scale.factor * 10 ** (0.4 * measured.values) / donors.flux[rows]
            errors[rows] = np.hypot(measured.errors, donors.flux_error[rows])
    if not np.isfinite(factors).any():
        raise NN2Error(f"No star for the fakes of band {scale.band} can be tied to the catalogue. Leave out --catalog.")
    return _median_with_error(factors, errors)


def _median_with_error(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """``errors`` are fractional, as is that of the result; the scatter of the values adds to them."""
    known = np.isfinite(values)
    values, errors = values[known], errors[known]
    weights = 1 / (errors**2 + robust_sigma(values / np.median(values)) ** 2)
    return weighted_median(values, weights), float(np.sqrt(MEDIAN_VARIANCE / weights.sum()))
