"""What a run takes over from the last, and hands on to the next. Nothing else but the registry decides a result.

All other products follow from their keys, and deleting one costs only time. The search and the noise of blank sky
may then differ by a trifle, since they are kept when a variable is freed.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from nn2.engine.context import Context
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.reduction import SeriesHandle
from nn2.register.registration import Registration, Registrations
from nn2.steps.series_products import SERIES_FOLDER
from nn2.subtraction.setup import KernelSetup
from nn2.subtraction.stamps import NO_POSITIONS
from nn2.vet.detection import Detection
from nn2.warp.batches import DefectBatch

log = logging.getLogger(__name__)

FIELDS_FOLDER = "fields"
_OF_FIELDS, _OF_SERIES = f"{FIELDS_FOLDER}/inherited", f"{SERIES_FOLDER}/inherited"
"""Each part lies with the products that follow from it, so that deleting their folder starts those afresh."""


@dataclass(frozen=True)
class Places:
    """The fields with their grids and tiles, and each frame's place on them."""

    survey: Registrations = field(default_factory=Registrations)
    frames: dict[str, str] = field(default_factory=dict)
    """For each frame's name, a key of its content and band. Its masters may change: a new night changes them."""
    recipe: str = ""
    """A key of the versions and settings that the frames' sources depend on."""
    made_for: str = ""
    """A key of all that they were made from, but for the inheritance. The same again needs no registration."""


@dataclass(frozen=True)
class FreedVariables:
    """Those that a search found on the stamps of a series."""

    search: str = ""
    """A key of the coadd and the settings of that search. They hold while it does."""
    positions: np.ndarray = field(default_factory=NO_POSITIONS.copy)
    epochs: str = ""
    """A key of the epochs of the last search."""


@dataclass(frozen=True)
class Settled:
    """The detections of a series that need not be judged again while new epochs show nothing there."""

    recipe: str = ""
    """A key of the stamps and the settings that they were judged under."""
    epochs: tuple[str, ...] = ()
    """The keys of those that the series had, in the order in which the detections number them."""
    detections: tuple[Detection, ...] = ()


@dataclass(frozen=True)
class SeriesState:
    """What keeps the old kernels and verdicts of a series good when it gets new epochs."""

    template: dict[str, str] = field(default_factory=dict)
    """The identifier and key of each epoch of its coadd."""
    setup: KernelSetup | None = None
    """Its basis and stamps."""
    freed: FreedVariables = field(default_factory=FreedVariables)
    screened_for: str = ""
    """A key of the recipe and the epochs that the setup was last found to serve."""
    later_variables: np.ndarray = field(default_factory=NO_POSITIONS.copy)
    """Those that added epochs showed on its stamps. They too change only the kernels that show them."""
    settled: Settled = field(default_factory=Settled)
    settled_before: Settled = field(default_factory=Settled)
    """What the run that left ``settled`` took over."""


@dataclass(frozen=True)
class Inheritance:
    """It goes into the steps that depend on the past, and each gives back the next."""

    places: Places = field(default_factory=Places)
    defect_batches: dict[str, DefectBatch] = field(default_factory=dict)
    """For each frame's identifier, the frames that its chip's defects were learned from."""
    series: dict[str, SeriesState] = field(default_factory=dict)
    """By their folders."""

    def of(self, handle: SeriesHandle) -> SeriesState:
        return self.series.get(handle.folder, SeriesState())


@dataclass(frozen=True)
class _StoredField:
    """One field as formats 1 to 3 kept it."""

    registration: Registration


def load_inheritance(store: Store) -> Inheritance:
    """Empty for a new folder. What is damaged or deleted starts afresh."""
    has_fields, has_series = (store.key_of(name) is not None for name in (_OF_FIELDS, _OF_SERIES))
    inherited = store.load(_OF_FIELDS, Inheritance) if has_fields else _of_older_format(store)
    return replace(inherited, series=store.load(_OF_SERIES, Inheritance).series if has_series else {})


def store_inheritance(inherited: Inheritance, context: Context) -> None:
    parts = {_OF_FIELDS: replace(inherited, series={}), _OF_SERIES: Inheritance(series=inherited.series)}
    for name, part in parts.items():
        context.cache.needed.add(name)
        if not context.store.has(name, key := make_key(part)):
            context.store.save(name, key, part)
    for name in _older_fields(context.store):
        context.store.discard(name)


def _of_older_format(store: Store) -> Inheritance:
    """Its places have no recipe, so the frames are registered again. They tell how the old grids lay on the frames."""
    stored = [store.load(name, _StoredField) for name in _older_fields(store) if store.key_of(name) is not None]
    return Inheritance(Places(Registrations(tuple(each.registration for each in stored))))


def _older_fields(store: Store) -> list[str]:
    return [name for name in store.names(FIELDS_FOLDER) if name.rpartition("/")[2].isdecimal()]
