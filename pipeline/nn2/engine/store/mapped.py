"""Keep the mapped products of a long series from filling a process's share of the memory.

The system would drop their pages when it needs room, but batch queues and dask count them against a job until then.
"""

import mmap
import threading
import time
import weakref
from functools import cache
from typing import BinaryIO

import psutil

MOST_MAPPED_BYTES = 700_000_000
_INTERVAL_S = 0.04
_MAPS: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_LOCK = threading.Lock()


def map_file(file: BinaryIO) -> mmap.mmap | bytes:
    """Map a whole file for reading. Its pages are let go whenever too many have been touched, and return when used.

    Where the file system cannot map files, as some FUSE mounts cannot, the file is read into memory.
    """
    try:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:
        file.seek(0)
        return file.read()
    with _LOCK:
        _MAPS.add(mapped)
        if sum(map(len, _MAPS)) > MOST_MAPPED_BYTES:
            _start_watching()
    return mapped


def let_go_of_pages() -> None:
    """The pages stay in the system's cache, so the next use costs no reading."""
    with _LOCK:
        maps = list(_MAPS)
    for mapped in maps:
        mapped.madvise(mmap.MADV_DONTNEED)


@cache
def _start_watching() -> None:
    threading.Thread(target=_watch, name="nn2 mapped pages", daemon=True).start()


def _watch() -> None:
    process = psutil.Process()
    while True:
        time.sleep(_INTERVAL_S)
        if _MAPS and getattr(process.memory_info(), "shared", 0) > MOST_MAPPED_BYTES:
            let_go_of_pages()
