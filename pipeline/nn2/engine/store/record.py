"""``run.json``: what marks a run folder, and says which format it has."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nn2.engine.store.atomic import replacing
from nn2.errors import StoreError

log = logging.getLogger(__name__)

RECORD = "run.json"
FORMAT_VERSION = 6

Record = dict[str, Any]


def _add_step_versions(record: Record) -> Record:
    """Format 1 kept no versions of its steps, so all count as version 0."""
    release = record.get("program_version", "0.1.0")
    names = "masters frames registration warps coadds psfs stamps kernels errors peaks vetting zero_points curves"
    steps = {name: {"version": 0, "release": release} for name in names.split()}
    return record | {"steps": steps, "results_release": release}


def _unchanged(record: Record) -> Record:
    """For a format whose record is the next one's, and whose products are still read.

    Format 2 stored an epoch's variance for every pixel, which an `Epoch` still takes. Format 3 had a product for each
    field in place of the inheritance, which `nn2.steps.inheritance` reads. Format 5 deflated no mask.
    """
    return record


def _list_files(record: Record) -> Record:
    """Format 4 listed a path for each frame, and the bare name of a file that could not be read.

    Its ids and added positions are products, which `nn2.steps.older_registry` reads.
    """
    paths = [path for path in record.get("inputs", ()) if Path(path).is_absolute()]
    return record | {"files": list(dict.fromkeys(paths))}


MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _add_step_versions,
    2: _unchanged,
    3: _unchanged,
    4: _list_files,
    5: _unchanged,
}
"""For each older format, its record as the next format has it.

None touches a file, so that an old folder can be read where it lies. Products are read through `former_names`.
"""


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
    """The record of a folder that must be a run, in the present format. Nothing is locked or written."""
    record = find_record(root)
    if record is None:
        raise StoreError(f"{root}: is not a run folder (no readable {RECORD}). Name the folder given to `nn2 run -o`.")
    return _in_present_format(root, record)


def write_record(root: Path, record: Record) -> None:
    """Replace the record atomically."""
    with replacing(root, root / RECORD) as unfinished:
        dump_record(record, unfinished)


def dump_record(record: Record, path: Path) -> None:
    path.write_text(json.dumps(record, indent=2, default=_plain) + "\n")


def migrate(root: Path, record: Record) -> Record:
    """Bring a locked folder to the present format."""
    if record["format_version"] < FORMAT_VERSION:
        log.info("migrating from format %d to %d", record["format_version"], FORMAT_VERSION)
        record = _in_present_format(root, record)
        write_record(root, record)
    return record


def _in_present_format(root: Path, record: Record) -> Record:
    for version in range(record["format_version"], FORMAT_VERSION):
        if version not in MIGRATIONS:
            raise StoreError(f"{root}: has format version {version}, which cannot be migrated. Choose another folder.")
        record = MIGRATIONS[version](record) | {"format_version": version + 1}
    return record


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value.tolist()
