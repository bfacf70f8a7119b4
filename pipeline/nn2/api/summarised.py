"""A command prints only a summary of its run, and so need not read all the light curves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

is_only_summarised = ContextVar("is_only_summarised", default=False)


@contextmanager
def only_summarised() -> Iterator[None]:
    """A large run that is opened within this leaves its light curves on the disk until they are used."""
    token = is_only_summarised.set(True)
    try:
        yield
    finally:
        is_only_summarised.reset(token)
