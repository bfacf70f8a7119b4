import errno
import mmap
import sys

import numpy as np
import psutil
import pytest

from nn2.engine.store import mapped
from nn2.engine.store.archive import MAP_BYTES, Archive, write_archive


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a process's shared pages")
def test_pages_are_let_go_and_come_back_unchanged(tmp_path):
    values = np.arange(10_000_000, dtype=np.int32)
    values.tofile(tmp_path / "values")
    with (tmp_path / "values").open("rb") as file:
        seen = np.frombuffer(mapped.map_file(file), np.int32)
    mapped.let_go_of_pages()
    assert np.array_equal(seen, values)
    touched = psutil.Process().memory_info().shared
    mapped.let_go_of_pages()
    assert touched - psutil.Process().memory_info().shared > 0.9 * values.nbytes
    assert np.array_equal(seen, values)


def test_a_file_system_that_cannot_map_is_read(tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ENODEV, "No such device")

    values = np.arange(MAP_BYTES, dtype=np.int32)
    write_archive(tmp_path / "a.npz", {}, {"a": values})
    monkeypatch.setattr(mmap, "mmap", refuse)
    with (tmp_path / "a.npz").open("rb") as file:
        seen = Archive(file).array({"array": "a", "dtype": "int32", "shape": values.shape})
    assert np.array_equal(seen, values) and not seen.flags.writeable
