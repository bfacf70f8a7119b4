"""Workers of a dask.distributed scheduler. They see the inputs and the run folder under the same paths."""

import contextlib
import itertools
import logging
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from nn2 import __version__
from nn2.engine.schedule.tasks import WORKER_DIED, Outcome, Task
from nn2.errors import NN2Error, UsageError

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 15

TASKS_IN_FLIGHT = 10_000
"""Enough to keep any cluster busy; a scheduler that is handed millions at once runs out of memory."""

_LOST = "The dask scheduler was lost, or cancelled the work. Give the same command again to resume."


class ClusterWorkers:
    """Runs tasks through a `distributed.Client`: the caller's, which is left open, or one made for an address."""

    def __init__(self, scheduler: Any, shared: Path | None) -> None:
        self._dask = _import_distributed()
        self._running: dict[Any, int] = {}
        """The index of each task that was submitted, by its future."""
        self._is_ours = isinstance(scheduler, str)
        self._client = self._connect(scheduler) if self._is_ours else scheduler
        try:
            self._check_workers(shared)
        except BaseException:
            self.close()
            raise

    @property
    def jobs(self) -> int:
        """The tasks that can run at once, just now."""
        return max(1, sum(self._client.nthreads().values()))

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        """Start tasks, and give each one's index and outcome as it ends. A dead worker's tasks go to others."""
        waiting = enumerate(tasks)
        finished = self._dask.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for index, task in itertools.islice(waiting, count):
                if self._client.status != "running":
                    raise NN2Error(_LOST)
                future = self._client.submit(task, key=f"nn2-{uuid.uuid4().hex}")
                self._running[future] = index
                finished.add(future)

        def outcomes() -> Iterator[tuple[int, Outcome]]:
            for future in finished:
                outcome = self._outcome(future)
                yield self._running.pop(future), outcome
                submit(1)

        submit(TASKS_IN_FLIGHT)
        return outcomes()

    def abandon(self) -> None:
        """Start none of the tasks that wait."""
        if self._running and self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.cancel(list(self._running))

    def close(self) -> None:
        if self._is_ours:
            self._client.close()

    def _outcome(self, future: Any) -> Outcome:
        try:
            return future.result()
        except self._dask.KilledWorker:
            return WORKER_DIED
        except (CancelledError, OSError) as error:
            raise NN2Error(_LOST) from error

    def _connect(self, address: str) -> Any:
        try:
            return self._dask.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except ValueError as error:
            raise UsageError(f"{address}: is not a scheduler's address, such as tcp://127.0.0.1:8786.") from error
        except OSError as error:
            raise NN2Error(
                f"{address}: no dask scheduler answers. Start one with `dask scheduler`, or leave out --scheduler."
            ) from error

    def _check_workers(self, shared: Path | None) -> None:
        try:
            answers = self._client.run(_describe_worker, shared)
        except ImportError as error:
            raise NN2Error(f"A dask worker cannot import nn2 ({error}). Install it on every machine.") from error
        if not answers:
            log.warning("The dask scheduler has no workers yet; the run waits for them.")
        for worker, (version, sees_folder) in answers.items():
            if version != __version__:
                raise NN2Error(f"Worker {worker} has nn2 {version}, and this is {__version__}. Install the same one.")
            if not sees_folder:
                raise NN2Error(f"{shared}: worker {worker} does not see this folder. Put it on shared storage.")


def _describe_worker(shared: Path | None) -> tuple[str, bool]:
    return __version__, shared is None or shared.exists()


def _import_distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise UsageError("A scheduler needs dask.distributed. Install nn2 with its `cluster` extra.") from error
    return distributed
