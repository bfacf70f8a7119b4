"""A fresh interpreter that loads the libraries once, and forks each local worker from that state.

It has no threads and none of the run's files, so it is safe to fork, as the main process is not. The standard
library's fork server would import the user's script again.
"""

import contextlib
import gc
import importlib
import logging
import os
import pickle
import signal
import socket
import threading
import time
import traceback
from collections.abc import Sequence
from multiprocessing.connection import Connection

from nn2.engine.schedule.resources import tune_process
from nn2.engine.schedule.tasks import Failure, Outcome, one_blas_thread
from nn2_kernels.jit import load_compiler

_PARENT_POLL_S = 0.2


def serve(control_descriptor: int, preload: Sequence[str]) -> None:
    """Make a worker for each connection that the main process hands over, and end them all when it is gone."""
    tune_process()
    logging.captureWarnings(True)
    for name in preload:
        importlib.import_module(name)
    one_blas_thread()
    load_compiler()
    gc.freeze()  # else each worker's collector would touch, and so copy, all these pages
    control, nursery, workers = socket.socket(fileno=control_descriptor), os.getpid(), []
    control.setblocking(True)
    # Until here there was nothing to clear up. From now on, the end of the control connection is the signal.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            control.sendall(b"+")  # the main process may now close its copy
            os.set_blocking(descriptors[0], True)
            with Connection(descriptors[0]) as connection:
                if pid := os.fork():
                    workers.append(pid)
                else:
                    control.close()
                    _work(connection, nursery)
    except ConnectionError:
        pass  # the main process has gone without reading every receipt
    except OSError:
        traceback.print_exc()
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
        for pid in workers:
            os.waitpid(pid, 0)
        os._exit(0)


def _work(connection: Connection, nursery: int) -> None:
    """Run the tasks that arrive, and send back their outcomes. This never returns."""
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        threading.Thread(target=_end_with, args=(nursery,), daemon=True).start()
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                connection.send_bytes(_answer(connection.recv_bytes()))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def _answer(message: bytes) -> bytes:
    try:
        return pickle.dumps(pickle.loads(message)())
    except Exception as error:  # a task reports its own errors, so this one is in its arguments or its result
        return pickle.dumps(Outcome(Failure(f"a task cannot be passed between processes: {error}", "crash")))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_S)
    os._exit(1)
