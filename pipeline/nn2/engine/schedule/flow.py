"""Let each tile go on to its next step without waiting for the others.

A tile's steps are plain code that waits for its tasks. So each runs in a thread, and the threads take turns: one gives
up its turn only while it waits. Nothing else in the main process need be safe for threads.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")


class _Stopped(Exception):
    """Another chain has failed, or the user has interrupted the run."""


class _Turns:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.is_stopped = False

    def run(self, chain: Callable[[], Result]) -> Result:
        _turns.set(self)
        with self.lock:
            if self.is_stopped:
                raise _Stopped
            return chain()

    def wait_for(self, outcomes: Iterator[Result]) -> Result | None:
        self.lock.release()
        try:
            outcome = next(outcomes, None)
        finally:
            self.lock.acquire()
        if self.is_stopped:
            raise _Stopped
        return outcome


_turns: ContextVar[_Turns | None] = ContextVar("turns", default=None)


def run_chains(chains: Sequence[Callable[[], Result]], at_once: int) -> list[Result]:
    """Call each chain, so many at a time, and return their results in order. The first error stops them all."""
    if min(at_once, len(chains)) < 2:
        return [chain() for chain in chains]
    turns, threads = _Turns(), ThreadPoolExecutor(at_once, "nn2 tile")
    try:
        futures = [threads.submit(turns.run, chain) for chain in chains]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        turns.is_stopped = True
        with turns.lock:  # from here on, no chain takes a step
            threads.shutdown(wait=False)


def is_in_a_flow() -> bool:
    """Whether other chains share the workers with the caller."""
    return _turns.get() is not None


def taking_turns(outcomes: Iterator[Result]) -> Iterator[Result]:
    """The same outcomes. Other chains run while the caller waits for each."""
    turns = _turns.get()
    return outcomes if turns is None else iter(lambda: turns.wait_for(outcomes), None)
