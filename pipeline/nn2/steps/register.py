"""Sort the frames into fields and register them. Frames that the last run placed stay where they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from nn2.calibrate.standards import standards_for
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Grid
from nn2.register.astrometry import SkyStars
from nn2.register.placement import Placement
from nn2.register.registration import Registration, Registrations
from nn2.register.survey import references_of, register_survey
from nn2.steps.characterise import FrameHandle, Frames
from nn2.steps.head_start import Founding, StoredHeadStart, StoredObservations, discard_head_start, make_head_start
from nn2.steps.inheritance import FIELDS_FOLDER, Inheritance, Places
from nn2.steps.versions import REGISTRATION

_PRODUCT = f"{FIELDS_FOLDER}/survey"


@dataclass(frozen=True)
class PlacedFrame:
    """A frame and its place on the grid."""

    handle: FrameHandle
    placement: Placement
    repairs: str = ""
    """The product that holds its repairs, once they are known."""
    repairs_key: str = ""
    """A key of their content."""
    taken_out: str = ""
    """Its foreign light and its jumps, in words."""


@dataclass(frozen=True)
class RegisteredField:
    """The frames that share a grid, by name. The names of its patches are unique in the run."""

    grid: Grid
    frames: dict[str, PlacedFrame]


@dataclass(frozen=True)
class Registered:
    """The frames of a run, sorted into fields."""

    frames: Frames
    fields: list[RegisteredField]


def register_frames(frames: Frames, inherited: Inheritance, context: Context) -> tuple[Registered, Inheritance]:
    """Place the frames that have no place yet, and refuse those that find none."""
    wanted = _wanted_places(frames, context)
    is_done = wanted.made_for == inherited.places.made_for
    jobs = [] if is_done or not frames.handles else [_survey_job(frames, inherited.places, wanted, context)]
    failure = context.cache.make(REGISTRATION, jobs).get(_PRODUCT)
    discard_head_start(context.store)
    if failure:
        for handle in frames.handles.values():
            context.problems.refuse_file(handle.file, failure)
    if failure or not frames.handles:
        return Registered(frames, []), inherited
    survey = inherited.places.survey if is_done else context.store.load(_PRODUCT, Registrations)
    for name, cause in survey.refused.items():
        context.problems.refuse_file(frames.handles[name].file, cause)
    fields = [_registered(field, frames) for field in survey.fields]
    return Registered(frames, fields), replace(inherited, places=replace(wanted, survey=survey))


def unchanged_frames(before: Places, now: Places) -> dict[str, str]:
    """From the earlier name of each frame that is still there to its present one."""
    if before.recipe != now.recipe:  # another release has other keys for the same frames
        return {name: name for field in before.survey.fields for name in field.placements if name in now.frames}
    names = {key: name for name, key in now.frames.items()}
    return {name: names[key] for name, key in before.frames.items() if key in names}


def _wanted_places(frames: Frames, context: Context) -> Places:
    """Still without their survey."""
    inputs, config, handles = frames.inputs, context.config, tuple(frames.handles.values())
    contents = {h.file.name: make_key(inputs.pixel_key(h.file), h.file.meta.band) for h in handles}
    sources = {h.file.name: (h.key, h.file.meta.exposure) for h in handles}
    recipe = REGISTRATION.key(config.sky_box_px)
    made_for = REGISTRATION.key(contents, sources, inputs.reference, inputs.catalog, config.patch_px)
    return Places(frames=contents, recipe=recipe, made_for=made_for)


def _survey_job(frames: Frames, before: Places, wanted: Places, context: Context) -> Job:
    """The one task that sorts the frames into fields. What can be done side by side is done here, ahead of it."""
    names = unchanged_frames(before, wanted)
    earlier = [field.renamed(names) for field in before.survey.fields]
    previous, former = (earlier, []) if before.recipe == wanted.recipe else ([], earlier)
    key = REGISTRATION.key(wanted.made_for, previous, former)
    reference, catalog = frames.inputs.reference, _sky_stars(frames)
    observed, head_start = StoredObservations.of(frames), StoredHeadStart()
    if not context.store.has(_PRODUCT, key):
        founding = Founding(catalog, reference, references_of(earlier))
        observed, head_start = make_head_start(observed, previous, founding, key, context)
    make = partial(_register, observed=observed, head_start=head_start, reference=reference, catalog=catalog)
    make = partial(make, patch_px=context.config.patch_px, previous=previous, former=former)
    return Job(product=_PRODUCT, key=key, subject="", make=make)


def _sky_stars(frames: Frames) -> SkyStars | None:
    catalog = frames.inputs.catalog
    bands = sorted({summary.meta.band for summary in frames.summaries.values()})
    if catalog is None or not bands:
        return None
    magnitudes = {band: found.magnitudes for band in bands if (found := standards_for(catalog, band))}
    return SkyStars.of(catalog, bands[0], magnitudes)


def _register(
    store: Store,
    observed: StoredObservations,
    head_start: StoredHeadStart,
    reference: str | None,
    catalog: SkyStars | None,
    patch_px: int | None,
    previous: Sequence[Registration],
    former: Sequence[Registration],
) -> Registrations:
    return register_survey(
        observed.open(store),
        reference=reference,
        catalog=catalog,
        patch_px=patch_px,
        previous=previous,
        former=former,
        head_start=head_start.load(store),
    )


def _registered(field: Registration, frames: Frames) -> RegisteredField:
    placed = {name: PlacedFrame(frames.handles[name], placement) for name, placement in field.placements.items()}
    prefix = "" if field.number == 1 else f"field{field.number}-"
    patches = tuple(replace(patch, name=prefix + patch.name) for patch in field.grid.patches)
    return RegisteredField(replace(field.grid, patches=patches), placed)
