"""One round of the experiment: fakes go into the frames, and the whole pipeline reduces those blind."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.light_curves import LightCurve
from nn2.engine.context import Context
from nn2.engine.store.atomic import PRIVATE
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store
from nn2.errors import NN2Error
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.pipeline import place_frames, reduce_fields
from nn2.steps import series_products as products
from nn2.steps.catalog import CATALOG_PRODUCT
from nn2.steps.detrend import master_product
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.inheritance import Inheritance
from nn2.steps.photometry import measure_sources
from nn2.steps.read import Inputs
from nn2.steps.register import Registered
from nn2.validation.fakes import Fake, choose_places, draw_fake, find_hosts, keep_apart, well_covered
from nn2.validation.injection import BandDonors, Injection
from nn2.validation.recovery import METHODS, Recovery
from nn2.wording import list_names

log = logging.getLogger(__name__)

MATCH_FWHM = 1.0
"""A detection this close to a fake is that fake."""
FAKES_PER_SOURCE, LEAST_ROOM = 2, 12
"""Half of a round's fakes shine at a time. More of them than of real sources would make it another kind of field."""
SOURCE_SIGNAL_TO_NOISE = 5.0


@dataclass(frozen=True)
class Control:
    """The reduction without fakes, and what it tells about making them."""

    inputs: Inputs
    registered: Registered
    reduction: Reduction
    bands: tuple[BandDonors, ...]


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
        series = sorted((h for h in plain.series if h.field == field), key=lambda handle: len(handle.epochs))
        longest = {handle.patch.name: handle for handle in series}
        parts = [_places_on(handle, store, fwhm_px, rng) for handle in longest.values()]
        places, hosted = (np.concatenate(column) for column in zip(*parts, strict=True))
        hosts_first = np.argsort(~hosted, kind="stable")
        kept = hosts_first[keep_apart(places[hosts_first], _positions(plain.found, field), fwhm_px)]
        sources = sum(_source_count(handle, store) for handle in longest.values())
        kept = rng.permutation(kept)[: max(FAKES_PER_SOURCE * sources, LEAST_ROOM)]
        fakes += [draw_fake(rng, field, float(places[n, 0]), float(places[n, 1]), bool(hosted[n])) for n in kept]
    return [fakes[n] for n in rng.permutation(len(fakes))]


def play_round(control: Control, fakes: dict[int, Fake], context: Context) -> Round:
    """``fakes`` are given by their numbers. Nothing of them reaches the reduction but their light."""
    plain = control.reduction
    own = [{n: fake for n, fake in fakes.items() if fake.field == band.plan.scale.field} for band in control.bands]
    injections = [_inject(band, list(fakes.values()), context.store) for band in control.bands]
    inputs = _inputs_with_fakes(control, injections)
    with _own_folder(inputs, context) as blind_context:
        try:
            registered, inherited = place_frames(inputs, Inheritance(), blind_context)
            blind, _ = reduce_fields(warp_into_epochs(registered, blind_context), inherited, blind_context)
        except NN2Error as error:
            raise NN2Error(f"The frames can be reduced as they are, but not with the fakes in them. {error}") from error
        _warn_of_lost_epochs(plain, blind)
        places = _carried(list(fakes.values()), control, registered, blind)
        radii = {handle.field: MATCH_FWHM * blind.seeing_px(handle.field) for handle in blind.series}
        matches, rejections = (_nearest(places, sources, radii) for sources in (blind.found, blind.rejected))
        measured = [match or place for match, place in zip(matches, places, strict=True)]
        others = [source for source in blind.found if source not in measured]
        curves = [measure_sources(blind, measured + others, _with_method(blind_context, method)) for method in METHODS]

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
    real = _carried(plain.found, control, registered, blind)
    return Round(tuple(recoveries), _nearest(others, real, radii).count(None))


def _source_count(handle: SeriesHandle, store: Store) -> int:
    return int(np.sum(products.load_coadd(store, handle).sources[:, 2] > SOURCE_SIGNAL_TO_NOISE))


def _places_on(
    handle: SeriesHandle, store: Store, fwhm_px: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    corner = handle.patch.box.x0, handle.patch.box.y0
    hosts = find_hosts(products.load_coadd(store, handle)) + corner
    places, hosted = choose_places(rng, handle.patch.core, hosts, fwhm_px)
    masks = [products.load_epoch(store, handle, epoch).mask for epoch in handle.epochs]
    covered = well_covered(places - corner, masks, fwhm_px)
    return places[covered], hosted[covered]


def _positions(sources: Sequence[Source | Fake], field: int) -> np.ndarray:
    return np.array([(source.x, source.y) for source in sources if source.field == field]).reshape(-1, 2)


def _nearest(wanted: Sequence[Source], sources: Sequence[Source], radii: dict[int, float]) -> list[Source | None]:
    own = {field: [source for source in sources if source.field == field] for field in radii}
    trees = {field: KDTree(_positions(sources, field)) for field in radii}
    nearest = [(each.field, *trees[each.field].query((each.x, each.y))) for each in wanted]
    return [own[field][n] if distance < radii[field] else None for field, distance, n in nearest]


def _inject(band: BandDonors, fakes: Sequence[Fake], store: Store) -> Injection:
    """Its rows are the fakes of the band's field, in their order."""
    plan, field = band.plan, band.plan.scale.field
    flux = np.reshape([plan.flux(fake) for fake in fakes if fake.field == field], (-1, len(plan.ids)))
    return band.inject(_positions(fakes, field), flux, store)


def _inputs_with_fakes(control: Control, injections: Sequence[Injection]) -> Inputs:
    """The frames that were used without fakes, and the same reference."""
    references = (field.grid.reference for field in control.reduction.fields)
    reference = control.inputs.reference or next(filter(None, references), None)
    used = {frame.summary.name for band in control.bands for frame in band.frames} | {reference}
    return replace(
        control.inputs,
        files=tuple(file for file in control.inputs.files if file.name in used),
        reference=reference,
        edits={name: edit for injection in injections for name, edit in injection.edits.items()},
    )


@contextlib.contextmanager
def _own_folder(inputs: Inputs, context: Context) -> Iterator[Context]:
    """A run folder for one round, which knows nothing of the others but the master frames and the catalogue."""
    root = context.folder.root / PRIVATE / "round"
    shutil.rmtree(root, ignore_errors=True)
    shared = {master_product(name) for masters in inputs.masters.values() for name in masters} | {CATALOG_PRODUCT}
    try:
        with RunFolder(root) as folder:
            for name in (name for name in shared if context.store.path(name).exists()):
                folder.store.path(name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(context.store.path(name), folder.store.path(name))
            own = replace(context, folder=folder, store=folder.store).afresh()
            yield own
        context.problems.failures.extend(own.problems.failures)
    finally:
        products.forget_series()
        shutil.rmtree(root, ignore_errors=True)


def _warn_of_lost_epochs(plain: Reduction, blind: Reduction) -> None:
    before, after = plain.epoch_numbers(), blind.epoch_numbers()
    if lost := [e.name for field in plain.fields for e in field.epochs if e.id in before and e.id not in after]:
        log.warning("With the fakes in them, these could not be used and give no points: %s.", list_names(lost))


def _carried(
    sources: Sequence[Source | Fake], control: Control, registered: Registered, blind: Reduction
) -> list[Source]:
    """The same places on the grid of a round, by way of the frames' pixels. A mosaic's grid is its own each time."""
    placements = {name: frame.placement for field in registered.fields for name, frame in field.frames.items()}
    searched = {handle.field for handle in blind.series}
    field_of = {record.name: n for n in searched for record in blind.fields[n].inputs if record.epoch}
    carried = {}
    for field in {source.field for source in sources}:
        bands = (band for band in control.bands if band.plan.scale.field == field)
        frames = [frame for band in bands for frame in band.frames if frame.summary.name in field_of]
        if not frames:
            raise NN2Error(f"Field {field + 1} can be reduced as it is, but not with the fakes in it; see nn2.log.")
        xy = _positions(sources, field)
        claims = [placements[frame.summary.name].mapping.forward(frame.to_frame(xy)) for frame in frames]
        covers = np.array([frame.placed.placement.mapping.covers(xy) for frame in frames], float)
        covers[:, ~covers.any(0)] = 1
        mean = np.einsum("fs,fsa->sa", covers / covers.sum(0), claims)
        carried[field] = iter([Source(field_of[frames[0].summary.name], x, y, forced=True) for x, y in mean.tolist()])
    return [next(carried[source.field]) for source in sources]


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
