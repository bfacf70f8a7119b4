"""The one way that a run has work done."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from nn2.engine.schedule.cluster import ClusterWorkers
from nn2.engine.schedule.flow import is_in_a_flow, run_chains, taking_turns
from nn2.engine.schedule.local import LocalWorkers
from nn2.engine.schedule.progress import Progress, Shares, Silent, TileProgress
from nn2.engine.schedule.resources import allow_many_open_files, default_jobs
from nn2.engine.schedule.tasks import Failure, Outcome, Task, one_blas_thread

__all__ = ["Failure", "Runner", "Timing"]

log = logging.getLogger(__name__)

T = TypeVar("T")

_COMPILING = "Compiling for this processor as the stages go, which adds up to a minute. Later runs reuse the result."

_tile_progress: ContextVar[Progress | None] = ContextVar("tile progress", default=None)


@dataclass(frozen=True)
class Timing:
    """The cost of all tasks of one label. The wall times of tiles that wait side by side are added up."""

    tasks: int = 0
    wall_s: float = 0.0
    cpu_s: float = 0.0


class _Inline:
    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        for index, task in enumerate(tasks):
            yield index, task()

    def abandon(self) -> None:
        pass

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
        may_spread = isinstance(self._workers, LocalWorkers) and not is_in_a_flow()
        cores = max(self.jobs // len(calls), 1) if may_spread else 1
        tasks = [Task(function, arguments, cores) for arguments in calls]
        results: list[Any] = [None] * len(tasks)
        start, cpu_s = time.perf_counter(), 0.0
        progress = _tile_progress.get() or self._progress
        progress.start(label, len(tasks))
        with self._abandoning_on_error():
            for index, outcome in taking_turns(self._workers.run(tasks)):
                for record in outcome.records:
                    logging.getLogger(record.name).handle(record)
                if outcome.fatal is not None:
                    raise outcome.fatal
                if outcome.has_compiled:
                    self._explain_compiling()
                results[index] = outcome.value
                cpu_s += outcome.cpu_s
                progress.advance()
        self._record(label, len(tasks), time.perf_counter() - start, cpu_s)
        return results

    def flow(
        self, label: str, costs: Mapping[str, float], chains: Sequence[Callable[[], T]], sizes: Sequence[float]
    ) -> list[T]:
        """Call functions that each `map` stage after stage, so that the tasks of one fill the gaps of another.

        Parameters
        ----------
        label, costs
            For the progress bar: the name of the whole, and the usual cost of each stage by its label.
        chains, sizes
            The functions, and how much work each is. The largest start first.

        Returns
        -------
        list
            Their results, in the order of ``chains``.
        """
        if len(chains) < 2:
            return [chain() for chain in chains]
        shares, total = Shares(self._progress, label, costs), sum(sizes) or 1
        order = sorted(range(len(chains)), key=lambda n: -sizes[n])
        shown = [partial(_with_progress, chains[n], shares.of_tile(sizes[n] / total)) for n in order]
        # One for each worker, and one more to fill the gaps. A cluster may have grown since the run began.
        at_once = 1 if isinstance(self._workers, _Inline) else self._workers.jobs + 1
        with self._abandoning_on_error():
            results = dict(zip(order, run_chains(shown, at_once), strict=True))
        shares.finish()
        return [results[n] for n in range(len(chains))]

    @contextlib.contextmanager
    def _abandoning_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if not is_in_a_flow():  # else the flow does so, for all its tiles at once
                self._workers.abandon()
            raise

    def _explain_compiling(self) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            log.info("%s", _COMPILING, extra={"shown": True})
            self._progress.plan(_COMPILING)

    def _record(self, label: str, tasks: int, wall_s: float, cpu_s: float) -> None:
        before = self.timings.get(label, Timing())
        self.timings[label] = Timing(before.tasks + tasks, before.wall_s + wall_s, before.cpu_s + cpu_s)
        log.info("%s: %d tasks in %.2f s, %.2f s of CPU", label, tasks, wall_s, cpu_s)


def _with_progress(chain: Callable[[], T], progress: TileProgress) -> T:
    token = _tile_progress.set(progress)
    try:
        result = chain()
    finally:
        _tile_progress.reset(token)
    progress.finish()
    return result
