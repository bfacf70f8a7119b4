"""One round of the paper's experiment: where its fakes go, and the curves with which they come back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.engine.context import Context
from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.steps import series_products as products
from nn2.steps.photometry import measure_sources
from nn2.validation.blind import search_blind
from nn2.validation.control import Control
from nn2.validation.fakes import (
    Fake,
    choose_places,
    draw_fake,
    find_hosts,
    keep_apart,
    longest_series,
    positions_in,
    room_for_fakes,
    well_covered,
)
from nn2.validation.injection import BandDonors, Injection
from nn2.validation.recovery import METHODS, Recovery


@dataclass(frozen=True)
class Round:
    recoveries: tuple[Recovery, ...]
    strays: int
    """Candidates that are neither fakes nor found without the fakes."""


def place_fakes(plain: Reduction, store: Store, rng: np.random.Generator) -> list[Fake]:
    """As many fakes as the fields hold without blending, in random order."""
    fakes = []
    for field in sorted({handle.field for handle in plain.series}):
        fwhm_px = plain.seeing_px(field)
        longest = longest_series(plain, field)
        parts = [_places_on(handle, store, fwhm_px, rng) for handle in longest]
        places, hosted = (np.concatenate(column) for column in zip(*parts, strict=True))
        hosts_first = np.argsort(~hosted, kind="stable")
        kept = hosts_first[keep_apart(places[hosts_first], positions_in(plain.found, field), fwhm_px)]
        room = room_for_fakes(products.load_coadd(store, handle) for handle in longest)
        kept = rng.permutation(kept)[:room]
        fakes += [draw_fake(rng, field, float(places[n, 0]), float(places[n, 1]), bool(hosted[n])) for n in kept]
    return [fakes[n] for n in rng.permutation(len(fakes))]


def play_round(control: Control, fakes: dict[int, Fake], context: Context) -> Round:
    """``fakes`` are given by their numbers. Nothing of them reaches the reduction but their light."""
    plain = control.reduction
    own = [{n: fake for n, fake in fakes.items() if fake.field == band.plan.scale.field} for band in control.bands]
    injections = [_inject(band, list(fakes.values()), context.store) for band in control.bands]
    with search_blind(control, injections, context) as search:
        blind = search.reduction
        places = search.carried(list(fakes.values()))
        matches, rejections = (search.matches(places, sources) for sources in (blind.found, blind.rejected))
        measured = [match or place for match, place in zip(matches, places, strict=True)]
        others = [source for source in blind.found if source not in measured]
        contexts = [_with_method(search.context, method) for method in METHODS]
        curves = [measure_sources(blind, measured + others, each) for each in contexts]
        strays = search.matches(others, search.carried(plain.found)).count(None)

    recoveries, row_of = [], {number: row for row, number in enumerate(fakes)}
    for band, injection, each in zip(control.bands, injections, own, strict=True):
        name = band.plan.scale.band
        for n, (number, fake) in enumerate(each.items()):
            if any(handle.band == name for handle in plain.series_at(fake.field, fake.x, fake.y)):
                row = row_of[number]
                both = [next((c for c in method[row] if c.scale.band == name), None) for method in curves]
                measurements = _measurements(band, both, injection.complete[n])
                detection = matches[row] or rejections[row]
                recovery = _recovery(number, fake, band, places[row], detection, measurements)
                recoveries.append(replace(recovery, true_covariance=injection.covariance[n]))
    return Round(tuple(recoveries), strays)


def _places_on(
    handle: SeriesHandle, store: Store, fwhm_px: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    corner = handle.patch.box.x0, handle.patch.box.y0
    hosts = find_hosts(products.load_coadd(store, handle)) + corner
    places, hosted = choose_places(rng, handle.patch.core, hosts, fwhm_px)
    masks = [products.load_epoch(store, handle, epoch).mask for epoch in handle.epochs]
    covered = well_covered(places - corner, masks, fwhm_px)
    return places[covered], hosted[covered]


def _inject(band: BandDonors, fakes: Sequence[Fake], store: Store) -> Injection:
    """Its rows are the fakes of the band's field, in their order."""
    plan, field = band.plan, band.plan.scale.field
    flux = np.reshape([plan.flux(fake) for fake in fakes if fake.field == field], (-1, len(plan.ids)))
    epochs = [frame.epoch for frame in band.frames]
    return band.inject(positions_in(fakes, field), flux[:, epochs], store)


def _with_method(context: Context, method: str) -> Context:
    return replace(context, config=context.config.model_copy(update={"method": method, "baseline": "none"}))


def _measurements(
    band: BandDonors, curves: Sequence[LightCurve | None], complete: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flux, covariance and A of each method, over the epochs of the plan and in its unit."""
    plan, count = band.plan, len(band.plan.ids)
    flux = np.full((len(METHODS), count), np.nan)
    covariance, differences = np.full((2, len(METHODS), count, count), np.nan)
    for n, each in enumerate(curves):
        if each is None:
            continue
        # Without a zero point, a round may take the counts of another frame for its unit.
        unit = 1.0 if each.scale.calibrated else band.counts_in(plan.scale.origin) / band.counts_in(each.scale.origin)
        rows = [k for k, epoch in enumerate(each.epochs) if epoch.id in plan.ids and complete[plan.ids.index(epoch.id)]]
        place = [plan.ids.index(each.epochs[k].id) for k in rows]
        flux[n, place] = unit * each.curve.flux[rows]
        covariance[n][np.ix_(place, place)] = unit**2 * each.curve.covariance[np.ix_(rows, rows)]
        differences[n][np.ix_(place, place)] = unit * each.curve.differences[np.ix_(rows, rows)]
    return flux, covariance, differences


def _recovery(
    number: int,
    fake: Fake,
    band: BandDonors,
    place: Source,
    detection: Source | None,
    measurements: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Recovery:
    flux, covariance, differences = measurements
    return Recovery(
        id=number,
        fake=fake,
        band=band.plan.scale.band,
        found=detection is not None and not detection.reason,
        significance=detection.significance if detection else np.nan,
        offset_px=float(np.hypot(detection.x - place.x, detection.y - place.y)) if detection else np.nan,
        reason=detection.reason if detection else "",
        true=band.plan.flux(fake),
        flux=flux,
        covariance=covariance,
        templates=differences[METHODS.index("paper")],
    )
