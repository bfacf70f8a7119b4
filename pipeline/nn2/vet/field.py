"""From the detections of all series to one list of each field: accepted, rejected, and the tracks of movers."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.detect.peaks import Peaks
from nn2.model.field import EpochInfo, Field
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.psf.coadd import Coadd
from nn2.subtraction.setup import KernelSetup
from nn2.vet.detection import Detection, Reason
from nn2.vet.merge import merge_bands
from nn2.vet.movers import Sightings, link_movers
from nn2.vet.tracks import with_epoch_features
from nn2.vet.verdict import give_verdicts

_MAY_MOVE = "", Reason.FAINT, Reason.LIKE_A_HIT, Reason.LIKE_NOISE, Reason.TRAIL
"""A mover may be drawn out during its exposure. A patch of light, which is wide both ways, may drift too."""


@dataclass(frozen=True)
class _Sighting:
    """What a source needs to be a point of a mover's track."""

    epoch: EpochInfo
    flux: float


def steering_peaks(bands: Sequence[Peaks], setups: Sequence[KernelSetup], coadds: Sequence[Coadd]) -> list[np.ndarray]:
    """For each band of a patch, which of its peaks may have helped to fix a kernel.

    A source that only one band shows plainly may still steer the kernels of another.
    """
    peaks = Peaks.joined(bands)
    steering = [
        setup.is_steered_by(peaks.xy, np.sqrt(peaks.chi2), coadd, coadd.fwhm_px)
        for setup, coadd in zip(setups, coadds, strict=True)
    ]
    return np.split(np.any(steering, axis=0), np.cumsum([len(each) for each in bands])[:-1])


def possible_hits(detections: Sequence[Detection], threshold: float) -> dict[int, list[int]]:
    """For each epoch of a series, the indices of the detections that rest on it and are yet to be weighed."""
    by_epoch = defaultdict(list)
    for n, found in enumerate(detections):
        may_pass = found.reason in ("", Reason.FAINT) or found.significance >= threshold
        is_weighed = bool(found.features.speck_evidence)
        if may_pass and not is_weighed and _rests_on_one_epoch(found, threshold):
            by_epoch[found.peak_epoch].append(n)
    return by_epoch


def with_evidence(detection: Detection, evidence: Sequence[float]) -> Detection:
    """``evidence`` is from `nn2.vet.hits.flare_evidence`."""
    features = replace(detection.features, flare_evidence=evidence[0], speck_evidence=tuple(evidence[1:]))
    return replace(detection, features=features)


def judge_series(detections: Sequence[Detection], fwhm_px: float, area_px: float, threshold: float) -> list[Detection]:
    """Give the verdicts twice: the first say which detections can make a row, or spoil an epoch."""
    return give_verdicts(with_epoch_features(give_verdicts(detections, threshold), fwhm_px, area_px), threshold)


def list_sources(reduction: Reduction, detections: Mapping[str, Sequence[Detection]], threshold: float) -> Reduction:
    """Give the verdicts, keep one entry for each source of all bands and patches, and link the movers.

    Parameters
    ----------
    reduction
        With its series.
    detections
        By the folder of each series.
    threshold
        Least significance of a candidate, in Gaussian sigmas.

    Returns
    -------
    Reduction
        With its found and rejected sources.
    """
    sources: dict[Source, _Sighting | None] = {}
    for handle in reduction.series:
        area_px = math.prod(handle.patch.core.shape)
        judged = judge_series(detections[handle.folder], handle.seeing_px, area_px, threshold)
        sources |= _on_grid(handle, judged, threshold)
    seeing_px = {field: reduction.seeing_px(field) for field in sorted({handle.field for handle in reduction.series})}
    merged = merge_bands(list(sources), seeing_px, threshold)
    for field, fwhm_px in seeing_px.items():
        own = {each: sighting for each in merged if each.field == field and (sighting := sources[each])}
        first_track = max((each.track for each in merged), default=0) + 1
        movers = _movers(own, reduction.fields[field], fwhm_px, first_track)
        merged = [movers.get(each, each) for each in merged]
    found = tuple(source for source in merged if not source.reason)
    return replace(reduction, found=found, rejected=tuple(source for source in merged if source.reason))


def _rests_on_one_epoch(found: Detection, threshold: float) -> bool:
    """Whether it is light that one epoch has more than the others, without which it would not have been found."""
    return found.peak_epoch >= 0 and found.flux > 0 and found.rest_sigmas < threshold


def _on_grid(handle: SeriesHandle, detections: Sequence[Detection], threshold: float) -> dict[Source, _Sighting | None]:
    box, sources = handle.patch.box, {}
    for found in detections:
        x, y = found.x + box.x0, found.y + box.y0
        # The margin keeps a source on the border of two cores, whichever side each patch finds it on.
        if handle.patch.core.grown(1).contains(x, y):
            epoch = handle.epochs[found.epoch].id if found.epoch >= 0 else ""
            source = Source(
                handle.field, x, y, found.significance, handle.band, epoch, str(found.reason), score=found.score
            )
            is_sighting = _rests_on_one_epoch(found, threshold)
            sources[source] = _Sighting(handle.epochs[found.peak_epoch], found.flux) if is_sighting else None
    return sources


def _movers(own: dict[Source, _Sighting], field: Field, fwhm_px: float, first_track: int) -> dict[Source, Source]:
    """Those of a field's sources that lie on tracks, and what they become."""
    whole = Box.holding([patch.box for patch in field.grid.patches])
    extents = [each.epoch.extent or whole for each in own.values()]
    seen = Sightings(
        xy=np.array([(source.x, source.y) for source in own]).reshape(-1, 2) / fwhm_px,
        mjd=np.array([each.epoch.mjd for each in own.values()], float),
        band=np.array([each.epoch.band for each in own.values()]),
        flux=np.array([each.flux for each in own.values()]),
        starlike=np.array([source.reason in _MAY_MOVE for source in own], bool),
        extent=np.reshape([box.edges for box in extents], (-1, 2, 2)) / fwhm_px,
    )
    epoch_px = float(np.median([math.prod((epoch.extent or whole).shape) for epoch in field.epochs]))
    epoch_px = field.grid.area_px if field.is_one_pointing else min(epoch_px, field.grid.area_px)
    tracks = link_movers(seen, epoch_px / fwhm_px**2, field.grid.area_px / epoch_px)
    return {
        source: replace(
            source,
            reason=str(Reason.MOVER),
            epoch=sighting.epoch.id,
            track=first_track + track - 1,
            flux=sighting.flux if source.reason in _MAY_MOVE and source.reason != Reason.TRAIL else None,
            score=0.0,
        )
        for (source, sighting), track in zip(own.items(), tracks.tolist(), strict=True)
        if track
    }
