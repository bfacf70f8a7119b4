"""Worker processes on this machine."""

import contextlib
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from multiprocessing.connection import Connection

from nn2.engine.schedule.tasks import WORKER_DIED, Outcome, Task

log = logging.getLogger(__name__)

_TRIES = 2
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = (
    "import sys; _, control, preload, *sys.path[:] = sys.argv; "
    "from nn2.engine.schedule.nursery import serve; serve(int(control), preload.split())"
)


class LocalWorkers:
    """Processes that live as long as the run. The `nursery` makes them, and each is known by its connection.

    A thread serves each, so several callers can `run` tasks at once, and those are done in the order of their coming.
    """

    def __init__(self, jobs: int, preload: Sequence[str]) -> None:
        self.jobs = jobs
        self._preload = " ".join(preload)
        self._idle: deque[Connection] = deque()
        self._in_transit: deque[socket.socket] = deque()
        self._started: list[Future[Outcome]] = []
        self._left_over: list[Future[Outcome]] = []
        self._threads = ThreadPoolExecutor(jobs, "nn2 worker")
        self._nursery_lock = threading.Lock()
        self._is_closed = False
        self._start_nursery()
        try:
            for _ in range(jobs):
                self._idle.append(self._new_worker())
        except BaseException:
            self.close()
            raise

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        """Start tasks, and give each one's index and outcome as it ends. One whose worker dies gets one more try."""
        with self._nursery_lock:
            self._await_receipts()
        wait(self._left_over)
        indices = {self._threads.submit(self._outcome, task): index for index, task in enumerate(tasks)}
        self._started = [*(future for future in self._started if not future.done()), *indices]
        return ((indices[future], future.result()) for future in as_completed(indices))

    def abandon(self) -> None:
        """Start none of the tasks that wait. Those that are running will end before the next ones start."""
        self._left_over = [future for future in self._started if not future.cancel()]

    def close(self) -> None:
        """End the workers at once, and wait for them, so that their CPU time counts as this process's."""
        self._is_closed = True
        self._nursery.terminate()  # else a thread that awaits its receipts would hold the lock until it has loaded
        with self._nursery_lock:
            self._end_nursery()
        self._threads.shutdown()
        while self._idle:
            self._idle.pop().close()

    def _outcome(self, task: Task) -> Outcome:
        message, worker = pickle.dumps(task), self._idle.popleft()
        try:
            if worker.poll():  # an idle worker has nothing to say, unless it has died
                worker = self._replaced(worker)
            for _ in range(_TRIES):
                with contextlib.suppress(EOFError, OSError):
                    worker.send_bytes(message)
                    return worker.recv()
                worker = self._replaced(worker)
            return WORKER_DIED
        finally:
            self._idle.append(worker)

    def _replaced(self, worker: Connection) -> Connection:
        """Once the run has ended, it is the same dead one."""
        with self._nursery_lock:
            if self._is_closed:
                return worker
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
