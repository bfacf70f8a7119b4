"""Worker processes on this machine."""

import contextlib
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import cast

from nn2.engine.schedule.tasks import WORKER_DIED, Outcome, Task

log = logging.getLogger(__name__)

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = (
    "import sys; _, control, preload, *sys.path[:] = sys.argv; "
    "from nn2.engine.schedule.nursery import serve; serve(int(control), preload.split())"
)


class LocalWorkers:
    """Processes that live as long as the run. The `nursery` makes them, and each is known by its connection."""

    def __init__(self, jobs: int, preload: Sequence[str]) -> None:
        self._preload = " ".join(preload)
        self._idle: deque[Connection] = deque()
        self._running: dict[Connection, int] = {}
        self._in_transit: deque[socket.socket] = deque()
        self._start_nursery()
        try:
            for _ in range(jobs):
                self._idle.append(self._new_worker())
        except BaseException:
            self.close()
            raise

    def run(self, tasks: Sequence[Task]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each task's index and outcome as it ends. A task whose worker dies gets one more try."""
        self._await_receipts()
        while self._running:  # left over from a stage that an error ended
            self._next_outcome()
        # An idle worker has nothing to say, unless it has died.
        self._idle = deque(self._replaced(worker) if worker.poll() else worker for worker in self._idle)
        waiting, tried = deque(range(len(tasks))), set()
        while waiting or self._running:
            while waiting and self._idle:
                index = waiting.popleft()
                message, worker = pickle.dumps(tasks[index]), self._idle.popleft()
                self._running[worker] = index
                with contextlib.suppress(OSError):  # it has just died, which the wait for its outcome will show
                    worker.send_bytes(message)
            index, outcome = self._next_outcome()
            if outcome is not None or index in tried:
                yield index, outcome or WORKER_DIED
            else:
                tried.add(index)
                waiting.append(index)

    def close(self) -> None:
        """End the workers at once, and wait for them, so that their CPU time counts as this process's."""
        self._end_nursery()
        while self._idle or self._running:
            (self._idle.pop() if self._idle else self._running.popitem()[0]).close()

    def _next_outcome(self) -> tuple[int, Outcome | None]:
        """Wait for a task to end. It has no outcome if its worker died."""
        worker = cast(Connection, wait(list(self._running))[0])
        index, outcome = self._running.pop(worker), None
        try:
            outcome = worker.recv()
        except (EOFError, OSError):
            worker = self._replaced(worker)
        self._idle.append(worker)
        return index, outcome

    def _replaced(self, worker: Connection) -> Connection:
        log.info("a worker died and is replaced")
        worker.close()
        successor = self._new_worker()
        self._await_receipts()
        return successor

    def _new_worker(self) -> Connection:
        ours, theirs = socket.socketpair()
        try:
            socket.send_fds(self._control, [b"+"], [theirs.fileno()])
        except OSError:  # the nursery has died too
            self._end_nursery()
            self._start_nursery()
            socket.send_fds(self._control, [b"+"], [theirs.fileno()])
        finally:
            self._in_transit.append(theirs)
        ours.setblocking(True)  # whatever `socket.setdefaulttimeout` has been told
        return Connection(ours.detach())

    def _await_receipts(self) -> None:
        """Close our copies of the workers' ends, each once the nursery has its own or has died.

        macOS may drop a socket that is closed in transit. While a copy is open, a worker's death would go unseen.
        """
        while self._in_transit:
            with contextlib.suppress(OSError):
                self._control.recv(1)
            self._in_transit.popleft().close()

    def _start_nursery(self) -> None:
        self._control, theirs = socket.socketpair()
        self._control.setblocking(True)
        command = [sys.executable, "-c", _START, str(theirs.fileno()), self._preload, *map(str, sys.path)]
        with theirs, _interrupts_blocked():
            self._nursery = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=os.environ | _ONE_THREAD
            )

    def _end_nursery(self) -> None:
        self._nursery.terminate()
        with contextlib.suppress(OSError):  # a fork of this process may hold the socket open too
            self._control.shutdown(socket.SHUT_RDWR)
        self._control.close()
        while self._in_transit:
            self._in_transit.pop().close()
        self._nursery.wait()


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A process started in here inherits the block: Ctrl-C reaches only the parent, which ends its workers."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
