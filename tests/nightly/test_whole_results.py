"""Killed or out of disk at any point, a folder gives whole results or a refusal, and the next command mends it."""

import contextlib
import errno
import shutil
from pathlib import Path

import numpy as np
import pytest

import nn2
from nn2.engine.store.commit import record_of_whole_results
from nn2.errors import StoreError

COMMANDS = {
    "run": lambda out, root: nn2.run(
        root / "early", out, reference=root / "early/frame0.fits", baseline="mean", jobs=1
    ),
    "add": lambda out, root: nn2.add(out, root / "tonight", jobs=1),
    "measure": lambda out, root: nn2.measure_at(out, at_pixel=[(30, 40)]),
    "mark": lambda out, root: nn2.mark(out, real=1, bogus="R1"),
    "mark to measure": lambda out, root: nn2.mark(out, real="R1"),
}
TABLES = "*.ecsv", "matrices.fits"
DRAWN = "plots/*", "stacks/*", "report/*/*"


def contents(folder, patterns):
    return {path.relative_to(folder): path.read_bytes() for pattern in patterns for path in folder.glob(pattern)}


def what_a_reader_gets(folder):
    """None if it is refused."""
    try:
        record = record_of_whole_results(folder)
    except StoreError:
        return None
    return contents(folder, TABLES + DRAWN), record["settings"]["baseline"], len(record["inputs"])


@contextlib.contextmanager
def before_each_change(action):
    """Call ``action`` whenever a file is about to be written, renamed or removed."""
    is_busy = False

    def hooked(primitive):
        def call(path, *arguments, **options):
            nonlocal is_busy
            is_reading = primitive.__name__ == "open" and "r" in options.get("mode", (*arguments, "r")[0])
            if not is_reading and not is_busy:
                is_busy = True
                try:
                    action()
                finally:
                    is_busy = False
            return primitive(path, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("open", "replace", "unlink"):
            patch.setattr(Path, name, hooked(getattr(Path, name)))
        yield


def full_disk_after(changes):
    left = iter(range(changes))

    def action():
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    return before_each_change(action)


@pytest.mark.parametrize("name", COMMANDS)
def test_at_every_point_the_results_are_old_new_or_refused_and_can_be_mended(first_run, out, tmp_path, name):
    command, rng = COMMANDS[name], np.random.default_rng(len(name))
    old, old_tables = what_a_reader_gets(out), contents(out, TABLES)
    seen, killed = [], []

    def look():
        """A process that is killed now leaves the folder just as it is."""
        seen.append((what_a_reader_gets(out), contents(out, TABLES)))
        refusals = sum(results is None for results, _ in seen)
        if seen[-1][0] is None and rng.random() < 1 / refusals:  # any one of them, with equal chances
            shutil.rmtree(tmp_path / "killed", ignore_errors=True)
            killed[:] = [shutil.copytree(out, tmp_path / "killed")]

    with before_each_change(look):
        command(out, first_run)
    new, new_tables = what_a_reader_gets(out), contents(out, TABLES)
    assert new != old and len(seen) > 20
    for results, tables in seen:
        assert results in (old, new, None)
        assert tables.items() <= old_tables.items() or tables.items() <= new_tables.items()

    (folder,) = killed
    with pytest.raises(StoreError, match="being written"):
        nn2.open_run(folder)
    command(folder, first_run)
    assert what_a_reader_gets(folder) == new

    folder = shutil.copytree(first_run / "out", tmp_path / "full")
    for changes in rng.integers(1, len(seen) // 2, 2).tolist():
        with full_disk_after(changes), pytest.raises(StoreError, match="the disk is full"):
            command(folder, first_run)
        assert what_a_reader_gets(folder) in (old, new, None)
    command(folder, first_run)
    assert what_a_reader_gets(folder) == new and not list(folder.rglob("*.edited-*"))


def test_an_open_run_never_joins_its_tables_to_newer_matrices(first_run, out):
    before, stale = nn2.open_run(out), nn2.open_run(out)
    nn2.mark(out, real=1)
    assert len(before.matrices(1).epochs) == 3
    COMMANDS["run"](out, first_run)
    for read in (stale.matrices, stale.stamps):
        with pytest.raises(StoreError, match="has new results since it was opened"):
            read(1)
