"""Tasks for the scheduler's tests. Workers import them by this module's name."""

import logging
import os
import signal
import sys
import threading
import time

import numpy as np
from threadpoolctl import threadpool_info

from nn2.errors import FitError, InputError, StoreError
from nn2.numerics.spare_cores import cores, side_by_side

ERRORS = {
    "input": InputError("a.fits", "no stars"),
    "fit": FitError("too few stamps"),
    "bug": ZeroDivisionError("oops"),
    "store": StoreError("the disk is full"),
}


def solve(seed):
    matrix = np.random.default_rng(seed).normal(size=(150, 200))
    logging.getLogger("nn2.sample").info("solved %d", seed)
    return np.linalg.inv(matrix @ matrix.T).tobytes()


def blas_threads():
    return {library["num_threads"] for library in threadpool_info()}


def fail(kind):
    if kind in ERRORS:
        raise ERRORS[kind]
    return kind


def burn(seconds):
    start = time.thread_time()
    while time.thread_time() - start < seconds:
        pass


def die(marker, value):
    """Kill this worker: only once if there is a path to mark that at, else every time."""
    if marker is None or not marker.exists():
        if marker is not None:
            marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return value


def linger(marker):
    marker.touch()
    time.sleep(600)


def has_loaded(module):
    return module in sys.modules


def threads_that_meet(count):
    """Each call waits for the others, so they can only end if they run side by side."""
    barrier = threading.Barrier(count, timeout=60)
    return cores.get(), side_by_side(lambda n: (barrier.wait(), n)[1], range(count))


def make_a_lock():
    return threading.Lock()


def await_file(marker):
    deadline = time.monotonic() + 60
    while not marker.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return marker.exists()


def touch_and_rest(marker):
    marker.touch()
    time.sleep(2)
