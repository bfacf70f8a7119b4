"""The one way that a run has work done."""

import contextlib
import logging
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from nn2.engine.schedule.cluster import ClusterWorkers
from nn2.engine.schedule.local import LocalWorkers
from nn2.engine.schedule.progress import Progress, Silent
from nn2.engine.schedule.resources import allow_many_open_files, default_jobs
from nn2.engine.schedule.tasks import Failure, Outcome, Task, one_blas_thread

__all__ = ["Failure", "Runner", "Timing"]

log = logging.getLogger(__name__)

T = TypeVar("T")

_COMPILING = "Compiling for this processor as the stages go, which adds 10 to 15 s. Later runs reuse the result."


@dataclass(frozen=True)
class Timing:
    """The cost of all tasks of one label."""

    tasks: int = 0
    wall_s: float = 0.0
    cpu_s: float = 0.0


class _Inline:
    def run(self, tasks: Sequence[Task]) -> Generator[tuple[int, Outcome], None, None]:
        for index, task in enumerate(tasks):
            yield index, task()

    def close(self) -> None:
        pass


class Runner:
    """Maps functions over arguments, with the same results wherever they run. Close it, or use ``with``.

    Parameters
    ----------
    jobs
        Local worker processes; 1 runs tasks in this process. Default: what cores and memory allow.
    scheduler
        The address of a dask scheduler, or a `distributed.Client`, to use instead.
    preload
        Modules that are imported once for all local workers, while this process goes on.
    shared
        A path that a cluster's workers must be able to see.
    """

    def __init__(
        self,
        jobs: int | None = None,
        scheduler: Any = None,
        progress: Progress | None = None,
        *,
        preload: Sequence[str] = (),
        shared: Path | None = None,
    ) -> None:
        self.timings: dict[str, Timing] = {}
        self._progress = Silent() if progress is None else progress
        self._has_compiled = False
        self._workers: _Inline | LocalWorkers | ClusterWorkers
        with contextlib.ExitStack() as stack:
            if scheduler is None:
                self.jobs = jobs or default_jobs()
                self._workers = _Inline() if self.jobs == 1 else LocalWorkers(self.jobs, preload)
            else:
                self._workers = ClusterWorkers(scheduler, shared)
                self.jobs = self._workers.jobs
            stack.callback(self._workers.close)
            stack.enter_context(one_blas_thread())
            allow_many_open_files()
            self._held = stack.pop_all()
        log.info("%d tasks at a time, %s", self.jobs, "on this machine" if scheduler is None else "through dask")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers."""
        self._held.close()

    def map(
        self, label: str, function: Callable[..., T], argument_tuples: Iterable[tuple[Any, ...]]
    ) -> list[T | Failure]:
        """Call a top-level function on each tuple of small arguments, and return the results in order.

        A task that raises gives a `Failure`. Only an `NN2Error` that is about no single input or fit, such as a
        `StoreError`, is raised here. A task may be run twice, if its worker dies.
        """
        calls = list(argument_tuples)
        if not calls:
            return []
        cores = max(self.jobs // len(calls), 1) if isinstance(self._workers, LocalWorkers) else 1
        tasks = [Task(function, arguments, cores) for arguments in calls]
        results: list[Any] = [None] * len(tasks)
        start, cpu_s = time.perf_counter(), 0.0
        self._progress.start(label, len(tasks))
        with contextlib.closing(self._workers.run(tasks)) as outcomes:
            for index, outcome in outcomes:
                for record in outcome.records:
                    logging.getLogger(record.name).handle(record)
                if outcome.fatal is not None:
                    raise outcome.fatal
                if outcome.has_compiled:
                    self._explain_compiling()
                results[index] = outcome.value
                cpu_s += outcome.cpu_s
                self._progress.advance()
        self._record(label, len(tasks), time.perf_counter() - start, cpu_s)
        return results

    def _explain_compiling(self) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            log.info("%s", _COMPILING, extra={"shown": True})
            self._progress.plan(_COMPILING)

    def _record(self, label: str, tasks: int, wall_s: float, cpu_s: float) -> None:
        before = self.timings.get(label, Timing())
        self.timings[label] = Timing(before.tasks + tasks, before.wall_s + wall_s, before.cpu_s + cpu_s)
        log.info("%s: %d tasks in %.2f s, %.2f s of CPU", label, tasks, wall_s, cpu_s)
