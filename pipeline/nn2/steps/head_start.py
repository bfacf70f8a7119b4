"""The parts of registration that workers share: matching frames with their anchors, and founding separate fields.

Each task loads only its own frames' sources. One that fails is passed over: the last task does its work, and reports.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.frame import FrameSummary
from nn2.register.astrometry import SkyStars
from nn2.register.comparisons import Comparison, Pair, compare_stars
from nn2.register.groups import expected_pairs, expected_regions
from nn2.register.head_start import FoundedField, HeadStart, found_ahead
from nn2.register.observations import Observations
from nn2.register.registration import Registration
from nn2.register.sphere import SkyMap
from nn2.steps.characterise import FrameHandle, Frames
from nn2.steps.inheritance import FIELDS_FOLDER
from nn2.steps.versions import REGISTRATION

PAIRS_PER_TASK = 16
FEWEST_FRAMES = 16
"""Fewer are placed too quickly to be worth tasks of their own."""
MATCHING = replace(REGISTRATION, label="Matching frames")
FOUNDING = replace(REGISTRATION, label="Solving each field")
"""Under the step's own label, the progress bar would take all of it for done."""
_FOLDER = f"{FIELDS_FOLDER}/ahead"


@dataclass(frozen=True)
class StoredObservations:
    """`Observations` as a task is given them: the sources stay in the store."""

    handles: dict[str, FrameHandle]
    summaries: dict[str, FrameSummary]
    merits: dict[str, float]
    headers: dict[str, SkyMap | None] = field(default_factory=dict)
    """Those that have been parsed."""

    @staticmethod
    def of(frames: Frames) -> "StoredObservations":
        return StoredObservations(frames.handles, frames.summaries, frames.merits)

    def only(self, names: Collection[str]) -> "StoredObservations":
        return StoredObservations(
            {name: self.handles[name] for name in names},
            {name: self.summaries[name] for name in names},
            {name: self.merits[name] for name in names},
            {name: self.headers[name] for name in names if name in self.headers},
        )

    def open(self, store: Store) -> Observations:
        def load(name: str) -> FrameSummary:
            return self.handles[name].summary(store)

        return Observations(self.summaries.values(), self.merits, load, self.headers)


@dataclass(frozen=True)
class Founding:
    """What `found_field` needs besides the frames."""

    catalog: SkyStars | None
    reference: str | None
    former: Collection[str]


@dataclass(frozen=True)
class _Comparisons:
    each: tuple[Comparison, ...]


@dataclass(frozen=True)
class StoredHeadStart:
    """The names of its products."""

    comparisons: Sequence[str] = ()
    founded: Sequence[str] = ()

    def load(self, store: Store) -> HeadStart:
        comparisons = (each for product in self.comparisons for each in store.load(product, _Comparisons).each)
        founded = [store.load(product, FoundedField) for product in self.founded]
        return HeadStart({each.pair: each for each in comparisons}, founded)


def make_head_start(
    observed: StoredObservations, previous: Sequence[Registration], founding: Founding, key: str, context: Context
) -> tuple[StoredObservations, StoredHeadStart]:
    """Do what the headers of the new frames foretell. ``key`` is that of the whole registration.

    The observations come back with the headers that had to be parsed for it.
    """
    placed = {name for each in previous for name in each.placements}
    new = sorted(observed.handles.keys() - placed)
    if len(new) < FEWEST_FRAMES:
        return observed, StoredHeadStart()
    seen = observed.open(context.store)
    pairs = expected_pairs(new, seen)
    regions = expected_regions(new, pairs, seen)
    observed = replace(observed, headers=seen.headers.parsed)

    matching = [_matching_jobs(own, observed, key) for own in _by_region(pairs, regions)]
    all_jobs = [job for jobs in matching for job in jobs]
    failed = context.cache.make(MATCHING, all_jobs)
    matched = [[job.product for job in jobs if job.product not in failed] for jobs in matching]

    # Where there are fields already, new frames are more likely to join one than to found one.
    large = [n for n, names in enumerate(regions) if len(names) >= FEWEST_FRAMES and not previous]
    jobs = [_founding_job(observed.only(regions[n]), matched[n], founding, key) for n in large if len(large) > 1]
    failed = context.cache.make(FOUNDING, jobs)
    founded = [job.product for job in jobs if job.product not in failed]
    return observed, StoredHeadStart([product for own in matched for product in own], founded)


def discard_head_start(store: Store) -> None:
    for name in store.names(_FOLDER):
        store.discard(name)


def _by_region(pairs: Iterable[Pair], regions: Sequence[Sequence[str]]) -> list[list[Pair]]:
    numbers = {name: number for number, names in enumerate(regions) for name in names}
    by_region: list[list[Pair]] = [[] for _ in regions]
    for name, anchor in pairs:
        by_region[numbers[name]].append((name, anchor))
    return by_region


def _matching_jobs(pairs: Sequence[Pair], observed: StoredObservations, key: str) -> list[Job]:
    by_anchor = sorted(pairs, key=lambda pair: pair[1])  # so that a task loads few
    jobs = []
    for first in range(0, len(pairs), PAIRS_PER_TASK):
        own = by_anchor[first : first + PAIRS_PER_TASK]
        make = partial(_compare, pairs=own, observed=observed.only({name for pair in own for name in pair}))
        own_key = REGISTRATION.key(key, own)
        jobs.append(Job(product=f"{_FOLDER}/{own_key}", key=own_key, subject=own[0][0], make=make))
    return jobs


def _compare(store: Store, pairs: Sequence[Pair], observed: StoredObservations) -> _Comparisons:
    seen = observed.open(store)
    return _Comparisons(tuple(compare_stars(name, anchor, seen) for name, anchor in pairs))


def _founding_job(observed: StoredObservations, matched: Sequence[str], founding: Founding, key: str) -> Job:
    names = list(observed.handles)
    make = partial(_found, observed=observed, matched=StoredHeadStart(matched), founding=founding)
    own_key = REGISTRATION.key(key, names)
    return Job(product=f"{_FOLDER}/{own_key}", key=own_key, subject=names[0], make=make)


def _found(store: Store, observed: StoredObservations, matched: StoredHeadStart, founding: Founding) -> FoundedField:
    comparisons = matched.load(store).comparisons
    return found_ahead(observed.open(store), comparisons, founding.catalog, founding.reference, founding.former)
