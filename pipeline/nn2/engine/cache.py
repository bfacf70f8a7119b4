"""The one way that a stored product is made: on a worker, and only if the store lacks it."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from nn2 import __version__
from nn2.engine.folder_update import FolderUpdate
from nn2.engine.problems import Problems
from nn2.engine.schedule.runner import Failure, Runner
from nn2.engine.step import Job, Step
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store
from nn2.engine.store.visibility import wait_for
from nn2.errors import StoreError

log = logging.getLogger(__name__)

T = TypeVar("T")


class Cache:
    """Runs the jobs of a step, and records in ``run.json`` which version and release did."""

    def __init__(self, folder: RunFolder, runner: Runner, problems: Problems) -> None:
        self._folder = folder
        self._store = folder.store
        self._runner = runner
        self._problems = problems
        self._explained: set[str] = set()
        self.needed: set[str] = set()
        """The products that this run has asked for."""

    def make(self, step: Step, jobs: Sequence[Job]) -> dict[str, Failure]:
        """Fill the store with the products that it lacks. Returns the failures by product, for the step to judge."""
        self.needed.update(job.product for job in jobs)
        missing = [job for job in jobs if not self._store.has(job.product, job.key)]
        log.info("%s: %d of %d products are in the store", step.label, len(jobs) - len(missing), len(jobs))
        self._explain_new_version(step)
        results = self._runner.map(step.label, _make_product, [(self._store, job) for job in missing])
        self._record(step, made=bool(missing))
        outcomes = zip(missing, results, strict=True)
        failures = {job.product: result for job, result in outcomes if isinstance(result, Failure)}
        if unseen := wait_for(self._store, {job.product: job.key for job in missing if job.product not in failures}):
            raise StoreError(
                f"{self._store.path(unseen[0])}: a worker wrote this, but it cannot be seen from here. Put the run "
                "folder on storage that all machines share, and give the same command again; finished work is kept."
            )
        return failures

    def make_or_report(self, step: Step, jobs: Sequence[Job]) -> set[str]:
        """`make`, where a product that fails is a failure of the run. Returns the names of the others."""
        failures = self.make(step, jobs)
        for job in jobs:
            if job.product in failures:
                self._problems.fail(f"{step.label} in {job.subject}", failures[job.product])
        return {job.product for job in jobs} - failures.keys()

    def gather(self, step: Step, groups: Mapping[str, Sequence[Job]], kind: type[T]) -> dict[str, list[T]]:
        """Make and load groups of products, as far as `make_or_report` can."""
        made = self.make_or_report(step, [job for group in groups.values() for job in group])
        return {
            name: [self._store.load(job.product, kind) for job in group if job.product in made]
            for name, group in groups.items()
        }

    def write_files(
        self, label: str, folder: str, write: Callable[..., None], contents: dict[str, Any], per_task: int
    ) -> None:
        """Bring a folder of the run up to date: ``write(files, {name: content})`` writes those that changed."""
        with self.updating(folder) as update:
            update.write(label, write, contents, per_task)

    def updating(self, folder: str) -> FolderUpdate:
        """For files whose contents are too many to hold at once."""
        return FolderUpdate(self._folder, self._runner, self._problems, folder)

    def discard_unneeded(self, folder: str) -> None:
        for name in set(self._store.names(folder)) - self.needed:
            self._store.discard(name)

    def _explain_new_version(self, step: Step) -> None:
        before = self._folder.record.get("steps", {}).get(step.name)
        if before is None or before["version"] == step.version:
            return
        if before["version"] == 0 and self._explained:
            return  # in a folder without versions all is done again, which the first step has said
        why = step.change or "This release does not compute the same."
        if why not in self._explained:
            self._explained.add(why)
            log.warning(
                "The step '%s' and those after it are done again: nn2 %s used version %d of it, and this is %d. %s",
                step.label, before["release"], before["version"], step.version, why,
            )  # fmt: skip

    def _record(self, step: Step, made: bool) -> None:
        steps = self._folder.record.get("steps", {})
        entry = {"version": step.version, "release": __version__}
        before = steps.get(step.name, {})
        if before != entry and (made or before.get("version") != step.version):
            self._folder.update_record(steps=steps | {step.name: entry})


def _make_product(store: Store, job: Job) -> None:
    store.save(job.product, job.key, job.make(store))
