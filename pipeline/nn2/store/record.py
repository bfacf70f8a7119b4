"""``run.json``: what marks a run folder, and says which format it has."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nn2.errors import StoreError
from nn2.store.atomic import replacing

log = logging.getLogger(__name__)

RECORD = "run.json"
FORMAT_VERSION = 1

Record = dict[str, Any]

MIGRATIONS: dict[int, Callable[[Path, Record], Record]] = {}
"""For each older format, the step that brings a folder and its record to the next. It must be safe to repeat."""


def find_record(root: Path) -> Record | None:
    """The record of a folder; None if it has none that nn2 wrote. A newer format is refused."""
    try:
        record = json.loads((root / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("program") != "nn2":
        return None
    version = record.get("format_version")
    if not isinstance(version, int):
        return None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{root}: has format version {version}, from a newer nn2; this one reads up to {FORMAT_VERSION}. "
            "Upgrade nn2, or choose another folder."
        )
    return record


def read_record(root: Path) -> Record:
    """The record of a folder that must be a run. Nothing is locked or written."""
    record = find_record(root)
    if record is None:
        raise StoreError(f"{root}: is not a run folder (no readable {RECORD}). Name the folder given to `nn2 run -o`.")
    return record


def write_record(root: Path, record: Record) -> None:
    """Replace the record atomically."""
    with replacing(root, root / RECORD) as unfinished:
        unfinished.write_text(json.dumps(record, indent=2, default=_plain) + "\n")


def migrate(root: Path, record: Record) -> Record:
    """Bring a locked folder to the present format, recording each step as it is done."""
    for version in range(record["format_version"], FORMAT_VERSION):
        if version not in MIGRATIONS:
            raise StoreError(f"{root}: has format version {version}, which cannot be migrated. Choose another folder.")
        record = MIGRATIONS[version](root, record) | {"format_version": version + 1}
        write_record(root, record)
        log.info("migrated from format %d to %d", version, version + 1)
    return record


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value.tolist()
