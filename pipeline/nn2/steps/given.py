"""What a run was given, as ``run.json`` keeps it so that `nn2 add` can give it again from any working directory."""

import logging
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.keys import file_digest
from nn2.engine.store.record import Record
from nn2.errors import InputError
from nn2.model.reduction import Reduction
from nn2.steps.catalog import CATALOG_PRODUCT
from nn2.steps.read import Inputs

log = logging.getLogger(__name__)

_COPIED = "catalog", "positions"
"""The settings whose files the run folder keeps a copy of. A manifest names files beside it, and must stay there."""


def describe_given(inputs: Inputs, reduction: Reduction, context: Context) -> Record:
    """The entries of ``run.json`` that only `nn2 run` and `nn2 add` change."""
    config = context.config
    records = [record for field in reduction.fields for record in field.inputs]
    # A file that held no readable frame has no path but its name.
    files = dict.fromkeys(record.path for record in records if record.path != record.name)
    side_files = dict.fromkeys(path for file in inputs.files for path in file.files if path not in files)
    return {
        "settings": _with_paths(config, lambda _, path: _absolute(path)).model_dump(mode="json"),
        "inputs": [record.path for record in records],
        "references": [field.grid.reference for field in reduction.fields],
        "folder": str(context.folder.root),
        "files": list(files),
        "side_files": list(side_files),
        "digests": digests_of(config),
        "copies": {name: _keep_copy(path, context.folder) for name in _COPIED if (path := _file_of(config, name))},
        "catalog_key": context.store.key_of(CATALOG_PRODUCT) if config.catalog else None,
        "begun": False,
        "adding": [],
    }


def digests_of(config: Config) -> dict[str, str]:
    """Of the catalogue and the manifest, where they are files."""
    return {name: file_digest(path) for name in ("catalog", "manifest") if (path := _file_of(config, name))}


def earlier_files(folder: RunFolder) -> list[Path]:
    """The files of the last run. Those of its frames may be gone."""
    side_files = [_where_now(Path(path), folder) for path in folder.record.get("side_files", ())]
    files = [_where_now(Path(path), folder) for path in folder.record["files"]]
    return [path for path in files if not os.path.isdir(path)] + list(filter(os.path.isfile, side_files))  # noqa: PTH112


def earlier_config(folder: RunFolder) -> Config:
    """The settings of the last run, with paths that hold here and now."""
    return _with_paths(Config(**folder.record["settings"]), partial(_found, folder=folder))


def _found(name: str, path: Path, folder: RunFolder) -> Path:
    found = _where_now(path, folder) if path.is_absolute() else _of_older_format(name, path, folder)
    if os.path.exists(found) or (name == "reference" and found.is_absolute()):  # noqa: PTH110
        return found
    copy = folder.record.get("copies", {}).get(name)
    if copy and (folder.root / copy).is_file():
        log.warning("%s is gone, so the run folder's copy of it is used: %s.", path, copy)
        return folder.root / copy
    place = "Put it back" if path.is_absolute() else "Give the command in the folder where `nn2 run` was given"
    raise InputError(str(path), f"is the run's {name}, and is not there. {place}, or give all inputs to `nn2 run`.")


def _where_now(path: Path, folder: RunFolder) -> Path:
    """The run folder may have been moved or copied, alone or together with its inputs."""
    former_root = folder.record.get("folder", str(folder.root))
    moved = _absolute(folder.root / os.path.relpath(path, former_root))
    has_moved = path.is_relative_to(former_root) or not os.path.exists(path)  # noqa: PTH110
    return moved if has_moved and os.path.exists(moved) else path  # noqa: PTH110


def _of_older_format(name: str, path: Path, folder: RunFolder) -> Path:
    """Formats 1 to 4 kept paths as they were typed, without the working directory."""
    typed = [part for part in path.parts if part != ".."]
    ends_so = [file for file in map(Path, folder.record["files"]) if list(file.parts[-len(typed) :]) == typed]
    if name == "reference" and len(ends_so) == 1:
        return ends_so[0]
    for found in map(_absolute, (path, folder.root.parent / path)):
        if os.path.exists(found):  # noqa: PTH110
            log.warning("The run's %s, %s, is taken to be %s.", name, path, found)
            return found
    return path


def _with_paths(config: Config, change: Callable[[str, Path], Path]) -> Config:
    def changed(name: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(changed(name, item) for item in value)
        return change(name, value) if isinstance(value, Path) else value

    return config.model_copy(update={name: changed(name, value) for name, value in config})


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 - as the inputs' paths are made


def _file_of(config: Config, name: str) -> Path | None:
    value = getattr(config, name)
    return value if isinstance(value, Path) and value.is_file() else None


def _keep_copy(path: Path, folder: RunFolder) -> str:
    """Its content names it, so that a run which does not finish leaves the last one's copy alone."""
    copy = f"inputs/{file_digest(path)[:8]}/{path.name}"
    if not (folder.root / copy).exists():
        folder.write(copy, partial(shutil.copyfile, path))
    return copy
