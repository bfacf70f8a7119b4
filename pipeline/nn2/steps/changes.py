"""Say what a run drops or changes of the last one in its folder, and keep the tables that it will replace."""

import json
import logging
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.record import RECORD, Record
from nn2.errors import NN2Error
from nn2.identify.frames import KnownFrame, match_frames
from nn2.identify.registry import Registry
from nn2.output.ecsv import TABLES
from nn2.steps.forced import requests_of
from nn2.steps.given import digests_of
from nn2.steps.identities import known_frames
from nn2.steps.read import Inputs
from nn2.wording import counted, list_names

log = logging.getLogger(__name__)

FORMER = "former"
_POSITIONS = {"target", "at", "at_pixel", "positions"}
_CHANGE_NO_TABLE = {"jobs", "scheduler", "catalog_server", "catalog_timeout_s", "write_differences"}


def warn_of_changes(inputs: Inputs, registry: Registry, context: Context) -> None:
    """More frames and more positions are no change. `nn2 add` drops no frame, and is refused if it would."""
    record = context.folder.record
    if "settings" not in record:
        return
    dropped = _dropped_frames(inputs, registry)
    if dropped and context.earlier_files:
        paths = list_names([frame.path for frame in dropped])
        raise NN2Error(
            f"The results rest on files that were changed or overwritten since: {paths}. Put them back, and give new "
            "frames names of their own; or let `nn2 run` take all files as they now are."
        )
    names = [frame.name for frame in dropped]
    changes = [f"it drops {counted(len(names), 'frame')}: {list_names(names)}"] if names else []
    changes += _dropped_positions(context.config, registry)
    changes += _changed_settings(context.config, record)
    if "revision" not in record:
        changes.append("an earlier release made its tables")
    if changes:
        former = keep_former_tables(context.folder)
        advice = "" if context.earlier_files else " `nn2 add` adds frames and keeps all else."
        log.warning("This run differs from the last: %s. The former tables are kept in %s.%s", "; ".join(changes),
                    former, advice)  # fmt: skip


def keep_former_tables(folder: RunFolder) -> Path:
    """Copy the tables to a folder that is named by their revision. Returns that."""
    former = f"{FORMER}/{folder.record.get('revision', 0)}"
    for name in (*(f"{table}.ecsv" for table in TABLES), "matrices.fits"):
        if (folder.root / name).is_file():
            folder.write(f"{former}/{name}", partial(shutil.copyfile, folder.root / name))
    # The tables are whole even where the plots and the report were not finished.
    record = json.dumps(folder.record | {"finished": True}, indent=2, default=str)
    folder.write(f"{former}/{RECORD}", partial(Path.write_text, data=record + "\n"))
    return folder.root / former


def _dropped_frames(inputs: Inputs, registry: Registry) -> list[KnownFrame]:
    kept = set(match_frames(registry.frames, known_frames(inputs)).values())
    return [frame for index, frame in enumerate(registry.frames) if frame.is_used and index not in kept]


def _dropped_positions(config: Config, registry: Registry) -> Iterator[str]:
    kept = {(each.first, each.second, each.on_sky, each.target) for each in (*requests_of(config), *registry.added)}
    lost = [each for each in registry.as_given if (each.first, each.second, each.on_sky, each.target) not in kept]
    for noun, is_target in (("target", True), ("position", False)):
        if names := [str(each) for each in lost if each.target == is_target]:
            yield f"it drops {counted(len(names), noun)}: {list_names(names)}"


def _changed_settings(config: Config, record: Record) -> Iterator[str]:
    earlier = Config(**record["settings"])
    old_digests, digests = record.get("digests", {}), digests_of(config)
    for name, value in config:
        before = getattr(earlier, name)
        if name in _POSITIONS | _CHANGE_NO_TABLE:
            continue
        if name in digests and name in old_digests:
            # A manifest gains rows with every night.
            has_grown = name == "manifest" and _file_names(value) == _file_names(before)
            if digests[name] != old_digests[name] and not has_grown:
                yield f"the {name} {value} is not what {before} was"
        elif value is None and before is not None:
            yield f"it drops the {name} {before}"
        elif _file_names(value) != _file_names(before):
            yield f"{name} is {_shown(value)}, and was {_shown(before)}"


def _file_names(value: object) -> object:
    """A file may have moved, and another working directory gives it another path."""
    if isinstance(value, tuple):
        return tuple(map(_file_names, value))
    return value.name if isinstance(value, Path) else value


def _shown(value: object) -> str:
    if value is None or value in ((), {}):
        return "not set"
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
