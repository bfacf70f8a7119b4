"""The cores and memory that this process may really use, which in a container or a batch job is not the machine's."""

import atexit
import contextlib
import ctypes
import gc
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

WORKER_BYTES = 1_500_000_000
"""Allowed for each worker: the libraries, and the working copies of a 2048×4096 chip."""

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_OPEN_FILES = 65536
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_COLLECTION_THRESHOLDS = 5000, 10, 100


def default_jobs() -> int:
    """As many workers as the affinity mask, the CPU quota and the memory allow."""
    return max(1, min(usable_cores(), usable_memory() // WORKER_BYTES))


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


def usable_memory(groups: Path = _GROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Bytes: what the machine has free, or the tightest limit of a control group (version 1 or 2) if that is less."""
    limits = [psutil.virtual_memory().available]
    for path in _limit_files(groups, membership, "memory", "memory.max", "memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def usable_cores(groups: Path = _GROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Those of the affinity mask, or the tightest quota of a control group if that is less."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for path in _limit_files(groups, membership, "cpu", "cpu.max", "cpu.cfs_quota_us"):
        with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
            words = path.read_text().split()
            quota, period = words if len(words) == 2 else (*words, path.with_name("cpu.cfs_period_us").read_text())
            if int(quota) > 0:
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def _limit_files(groups: Path, membership: Path, controller: str, new_name: str, old_name: str) -> Iterator[Path]:
    """At each level of this process's groups: the file that version 2 or version 1 has for a limit."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield groups / level / new_name
            elif controller in controllers.split(","):
                yield groups / controller / level / old_name


def allow_many_open_files() -> None:
    """Each mapped product holds its file open, and a long series maps more than the usual limit of 256 or 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
