"""Tasks whose results go into the store, and are skipped when it has them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nn2.schedule.runner import Failure
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.workflow.context import Context

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """Make the product ``name`` by a function of the store and these arguments."""

    name: str
    key: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class _Written:
    keys: dict[str, str]


@dataclass
class Maker:
    """Runs jobs, and remembers which products a run needs and what went wrong."""

    context: Context
    needed: set[str] = field(default_factory=set)
    failures: list[str] = field(default_factory=list)

    @property
    def store(self) -> Store:
        return self.context.store

    def make(self, label: str, function: Callable[..., object], jobs: Sequence[Job]) -> dict[str, Failure]:
        """Returns the failures, by product name."""
        self.needed.update(job.name for job in jobs)
        missing = [job for job in jobs if not self.store.has(job.name, job.key)]
        log.info("%s: %d of %d products are in the store", label, len(jobs) - len(missing), len(jobs))
        results = self.context.runner.map(label, _make, [(function, self.store, job) for job in missing])
        return {job.name: result for job, result in zip(missing, results, strict=True) if isinstance(result, Failure)}

    def gather(
        self, label: str, function: Callable[..., T], jobs: dict[str, list[Job]], product: type[T]
    ) -> dict[str, list[T]]:
        """Make and load groups of products, each from a series handle. One that fails is reported and left out."""
        everything = [job for group in jobs.values() for job in group]
        failures = self.make(label, function, everything)
        for job in everything:
            if job.name in failures:
                self.fail(f"{label} in {job.arguments[0].label}", failures[job.name])
        return {
            name: [self.store.load(job.name, product) for job in group if job.name not in failures]
            for name, group in jobs.items()
        }

    def write_files(
        self, label: str, folder: str, function: Callable[..., None], contents: dict[str, Any], per_task: int
    ) -> None:
        """Bring a folder of the run up to date: ``function(files, {name: content})`` writes those that changed."""
        files, record = self.context.folder.files, f"written/{folder}"
        keys = {name: make_key(content) for name, content in contents.items()}
        before = self.store.load(record, _Written).keys if self.store.key_of(record) is not None else {}
        kept = {name: key for name, key in keys.items() if before.get(name) == key and (files.root / name).exists()}
        if not keys and not before:
            return
        self.store.save(record, make_key(kept), _Written(kept))
        new = [name for name in keys if name not in kept]
        chunks = [{name: contents[name] for name in new[n : n + per_task]} for n in range(0, len(new), per_task)]
        results = self.context.runner.map(label, function, [(files, chunk) for chunk in chunks])
        for chunk, result in zip(chunks, results, strict=True):
            if isinstance(result, Failure):
                self.fail(label, result)
            else:
                kept |= {name: keys[name] for name in chunk}
        self.store.save(record, make_key(kept), _Written(kept))
        files.remove_stale(folder, keys)

    def fail(self, what: str, failure: Failure) -> None:
        """Report work that is missing from the results, so that the run ends with status 1."""
        self.failures.append(f"{what} failed: {failure.message}")
        log.warning("%s", self.failures[-1])

    def discard_unneeded(self, folder: str) -> None:
        for name in set(self.store.names(folder)) - self.needed:
            self.store.discard(name)


def _make(function: Callable[..., object], store: Store, job: Job) -> None:
    store.save(job.name, job.key, function(store, *job.arguments))
