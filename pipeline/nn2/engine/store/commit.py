"""Several files that change as one, whenever the process dies or the disk fills.

They are written in the scratch folder, and one rename of that makes the change certain. They are then moved to their
places, ``run.json`` last. While any is waiting, readers are refused, and whoever next locks the folder moves the rest.
"""

import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path

from nn2.engine.store.atomic import PRIVATE, explained, inside, scratch_folder
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.record import RECORD, Record, read_record
from nn2.errors import StoreError

Writers = Mapping[str, Callable[[Path], object]]
"""By their paths in the run folder."""


def commit(files: OutputFiles, outputs: Writers, private: Writers) -> None:
    """Write all of these or none. ``outputs`` are the user's, and go into the ledger."""
    root = files.root
    staging = scratch_folder(root) / uuid.uuid4().hex
    files.check(outputs)
    for name, writer in {**outputs, **private}.items():
        staged = inside(staging, name)
        with explained(root / name):
            staged.parent.mkdir(parents=True, exist_ok=True)
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            writer(staged)
            if name in outputs:
                files.enter(name, staged)
    with explained(root):
        staging.replace(_waiting(root))
    finish_commit(files)


def finish_commit(files: OutputFiles) -> None:
    """Put the waiting files in their places, if there are any. The folder must be locked."""
    root, waiting = files.root, _waiting(files.root)
    if not waiting.is_dir():
        return
    with explained(root):
        names = [path.relative_to(waiting).as_posix() for path in waiting.rglob("*") if path.is_file()]
        # So that not even a program that knows nothing of this finds an old table beside a new one.
        for name in names:
            files.make_way(name)
        for name in sorted(names, key=lambda name: (name == RECORD, name)):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (waiting / name).replace(root / name)
        shutil.rmtree(waiting)


def record_of_whole_results(root: Path) -> Record:
    """As `read_record`, but results that are being written, or were left half written, are refused."""
    is_waiting = _waiting(root).is_dir()
    record = read_record(root)
    if is_waiting or not record.get("finished", True):
        raise StoreError(
            f"{root}: its results are being written, or the command that wrote them was stopped. "
            "Wait for it to end, or give it again."
        )
    return record


def _waiting(root: Path) -> Path:
    return root / PRIVATE / "committed"
