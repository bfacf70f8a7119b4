"""What only the user knows of a report to the TNS or the MPC: who makes it, where, and with what."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nn2.errors import UsageError
from nn2.output.finished import FinishedRun
from nn2.output.report.encoding import texts
from nn2.read.text import read_text

CAMERAS = "cameras"


@dataclass(frozen=True)
class Key:
    """One thing that is asked."""

    name: str
    meaning: str
    pattern: str
    """That the value must match, as text."""
    is_required: bool = True
    is_list: bool = False


@dataclass(frozen=True)
class Form:
    """All that one format asks, in the table of its name."""

    name: str
    keys: tuple[Key, ...]
    camera_keys: tuple[Key, ...]
    """A run of several cameras needs these for each."""


@dataclass(frozen=True)
class Answers:
    """Checked values: text, or a list of texts."""

    common: dict[str, Any]
    cameras: dict[str, dict[str, Any]]


_Section = tuple[Mapping[str, Any], tuple[Key, ...]]
"""What one table gives, and what is asked of it."""


def read_answers(
    form: Form, details: Path | Mapping[str, Any] | None, run: FinishedRun, cameras: Iterable[str]
) -> Answers:
    """Check the user's details against a form. An error lists all that is missing.

    Parameters
    ----------
    form
        What the format asks.
    details
        A TOML file, or its content.
    run
        If it has one camera, that needs no table of its own.
    cameras
        Those whose measurements are reported.
    """
    origin = str(details) if isinstance(details, Path) else "--details"
    content = _read_toml(details) if isinstance(details, Path) else details or {}
    table = _table_in(content, form.name, origin)
    camera_tables = _table_in(table, CAMERAS, origin)
    common = {name: value for name, value in table.items() if name != CAMERAS}
    title, cameras = f"[{form.name}]", sorted(set(cameras))
    has_one_camera = len(set(texts(run.epochs["camera"][run.epochs["used"]]))) == 1
    if has_one_camera and not camera_tables:
        answers = _checked({title: (common, form.keys + form.camera_keys)}, form, origin)
        return Answers(answers[title], dict.fromkeys(cameras, answers[title]))
    titles = {camera: f"[{form.name}.{CAMERAS}.{json.dumps(camera, ensure_ascii=False)}]" for camera in cameras}
    sections: dict[str, _Section] = {title: (common, form.keys)}
    sections |= {titles[camera]: (_table_in(camera_tables, camera, origin), form.camera_keys) for camera in cameras}
    answers = _checked(sections, form, origin)
    return Answers(answers[title], {camera: answers[titles[camera]] for camera in cameras})


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path}: is not TOML: {error}. Write name = value, with text in straight quotes.") from error


def _table_in(content: Mapping[str, Any], name: str, origin: str) -> Mapping[str, Any]:
    table = content.get(name, {})
    if not isinstance(table, Mapping):
        raise UsageError(f"{origin}: {name} must be a table, with its title in square brackets.")
    return table


def _checked(sections: dict[str, _Section], form: Form, origin: str) -> dict[str, dict[str, Any]]:
    """``sections`` and the result are by the title of each table."""
    lines = []
    for title, (given, keys) in sections.items():
        if missing := [key for key in keys if key.is_required and key.name not in given]:
            lines += [title, *(f"{key.name} =  # {key.meaning}" for key in missing)]
    if lines:
        cause = f"{origin}: --format {form.name} needs what only you know. Give --details a TOML file that also has:"
        raise UsageError("\n".join([cause, *lines]))
    return {title: _values(given, keys, f"{origin}, {title}") for title, (given, keys) in sections.items()}


def _values(given: Mapping[str, Any], keys: tuple[Key, ...], place: str) -> dict[str, Any]:
    names = [key.name for key in keys]
    if unknown := [name for name in given if name not in names]:
        raise UsageError(f"{place}: cannot have {unknown[0]!r}. Its keys are: {', '.join(names)}.")
    return {key.name: _value(key, given[key.name], place) for key in keys if key.name in given}


def _value(key: Key, given: object, place: str) -> str | list[str]:
    items = list(given) if key.is_list and isinstance(given, list | tuple) else [given]
    words = [str(item).strip() for item in items]
    is_plain = all(isinstance(item, str | int | float) and not isinstance(item, bool) for item in items)
    is_well_formed = all(word.isprintable() and re.fullmatch(key.pattern, word, re.ASCII) for word in words)
    if not (items and is_plain and is_well_formed):
        raise UsageError(f"{place}: {key.name} is {given!r}. Give {key.meaning}.")
    return words if key.is_list else words[0]
