"""The cores and memory that this process may really use, which in a container or a batch job is not the machine's."""

import atexit
import contextlib
import ctypes
import gc
import resource
from collections.abc import Iterator
from pathlib import Path

import loky
import psutil

WORKER_BYTES = 1_500_000_000
"""Allowed for each worker: the libraries, and the working copies of a 2048×4096 chip."""

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_OPEN_FILES = 65536
_COLLECTION_THRESHOLDS = 5000, 10, 100


def default_jobs() -> int:
    """As many workers as the affinity mask, the CPU quota and the memory allow."""
    return max(1, min(loky.cpu_count(), usable_memory() // WORKER_BYTES))


def tune_process() -> None:
    """Set how the whole process manages its memory. This is only for the processes that nn2 owns."""
    _keep_freed_memory()
    # Imports and numba make millions of lasting objects, and a full collection goes through them all.
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """Have glibc reuse large blocks. It maps each anew otherwise, and the page faults take a fifth of a run."""
    with contextlib.suppress(OSError, AttributeError):  # another C library
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, WORKER_BYTES)


def usable_memory(groups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Bytes: what the machine has free, or the tightest limit of a control group (version 1 or 2) if that is less."""
    limits = [psutil.virtual_memory().available]
    for path in _limit_files(groups, membership):
        with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(groups: Path, membership: Path) -> Iterator[Path]:
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield groups / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield groups / "memory" / level / "memory.limit_in_bytes"


def allow_many_open_files() -> None:
    """Each mapped product holds its file open, and a long series maps more than the usual limit of 256 or 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
