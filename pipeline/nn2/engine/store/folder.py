"""The run folder, as the one process that may change it sees it."""

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import socket
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Self

from nn2 import __version__
from nn2.engine.store.atomic import PRIVATE, explained, scratch_folder
from nn2.engine.store.commit import Writers, commit, finish_commit
from nn2.engine.store.files import OutputFiles, foreign_file, set_aside
from nn2.engine.store.products import PRODUCTS, Store
from nn2.engine.store.record import (
    FORMAT_VERSION,
    RECORD,
    Record,
    dump_record,
    find_record,
    migrate,
    read_record,
    write_record,
)
from nn2.errors import NN2Error, StoreError

log = logging.getLogger(__name__)

LOG_FILE = "nn2.log"
_LOCK = f"{PRIVATE}/lock"

STANDARD_OUTPUTS = (
    "candidates.ecsv",
    "new.ecsv",
    "rejected.ecsv",
    "movers.ecsv",
    "sources.ecsv",
    "calibration.ecsv",
    "lightcurves.ecsv",
    "zero_levels.ecsv",
    "epochs.ecsv",
    "pairs.ecsv",
    "matrices.fits",
    "report.html",
)
"""Checked when the folder is opened, so that a file in the way does not end a run after hours."""


class RunFolder:
    """Opens or creates a run folder, and holds its lock and its log until it is closed."""

    def __init__(self, root: Path, *, create: bool = True) -> None:
        self.root = Path(os.path.realpath(root))  # Path.resolve raises RuntimeError on a loop of links
        self.store = Store(self.root)
        self.files = OutputFiles(self.root)
        with explained(self.root), contextlib.ExitStack() as stack:
            if not create:
                read_record(self.root)
            self._refuse_foreign_files()
            stack.enter_context(_locked(self.root))
            shutil.rmtree(scratch_folder(self.root), ignore_errors=True)
            finish_commit(self.files)
            self.record = find_record(self.root) or self._first_record()
            stack.enter_context(_logging_to(self.root / LOG_FILE))
            self.record = migrate(self.root, self.record)
            self._held = stack.pop_all()
        log.info("nn2 %s opened %s", __version__, self.root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            is_bug = isinstance(error, Exception) and not isinstance(error, NN2Error)
            log.info("stopped: %s", str(error) or type(error).__name__, exc_info=error if is_bug else None)
        self.close()

    def close(self) -> None:
        """Give up the log and the lock."""
        shutil.rmtree(scratch_folder(self.root), ignore_errors=True)
        self._held.close()

    def update_record(self, **fields: Any) -> None:
        """Set fields of ``run.json``, atomically."""
        record = self.record | {"program_version": __version__} | fields
        write_record(self.root, record)
        self.record = record

    def commit(self, outputs: Writers, private: Writers) -> None:
        """See `nn2.engine.store.commit.commit`."""
        commit(self.files, outputs, private)

    def revise(self, outputs: Writers, private: Writers, **fields: Any) -> None:
        """Commit new results together with these fields of ``run.json``, and count them as the next revision."""
        revision = self.record.get("revision", 0) + 1
        record = self.record | {"program_version": __version__, "revision": revision} | fields
        self.commit(outputs, {**private, RECORD: partial(dump_record, record)})
        self.record = record

    def write(self, relative_path: str | Path, writer: Callable[[Path], object]) -> Path:
        """See `OutputFiles.write`. Tasks do the same through `files`."""
        return self.files.write(relative_path, writer)

    def remove_stale(self, folder: str | Path, keep: Iterable[str | Path]) -> None:
        """See `OutputFiles.remove_stale`."""
        self.files.remove_stale(folder, keep)

    def _refuse_foreign_files(self) -> None:
        if self.root.exists() and not self.root.is_dir():
            raise StoreError(f"{self.root}: is a file, and the output must be a folder. Choose another name.")
        # An export leaves a ledger too, but only a run leaves a lock.
        if find_record(self.root) is None and not (self.root / _LOCK).exists():
            for name in (RECORD, LOG_FILE, PRODUCTS):
                if os.path.lexists(self.root / name):
                    raise foreign_file(self.root / name)
        self.files.check(STANDARD_OUTPUTS)

    def _first_record(self) -> Record:
        if (self.root / RECORD).exists():
            log.warning("%s is damaged, and is made again.", self.root / RECORD)
            set_aside(self.root / RECORD)
        record = {"program": "nn2", "format_version": FORMAT_VERSION, "program_version": __version__}
        write_record(self.root, record)
        return record


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Hold a lock that the system itself gives up when this process dies."""
    try:
        (root / PRIVATE).mkdir(parents=True, exist_ok=True)
    except RecursionError:
        raise StoreError(f"{root}: lies too many folders deep. Choose another folder.") from None
    with (root / _LOCK).open("a+", errors="replace") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            raise StoreError(
                f"{root}: is in use by another run ({file.read() or 'just starting'}). "
                "Wait for it to end, or choose another folder."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            log.warning("%s: this file system has no locks, so take care not to start a second run here.", root)
        file.truncate(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()}")
        file.flush()
        yield


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Say nothing: a full disk is reported once, by the product that does not fit, and not by every line."""


@contextlib.contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(name)s: %(message)s"))
    ours, pythons = logging.getLogger("nn2"), logging.getLogger("py.warnings")
    level = ours.level
    ours.setLevel(min(ours.getEffectiveLevel(), logging.INFO))
    ours.addHandler(handler)
    pythons.addHandler(handler)
    try:
        yield
    finally:
        pythons.removeHandler(handler)
        ours.removeHandler(handler)
        ours.setLevel(level)
        with contextlib.suppress(OSError):
            handler.close()
