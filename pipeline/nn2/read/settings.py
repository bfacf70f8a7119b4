"""Settings as TOML: read a file and the options that override it, and write the defaults."""

import difflib
import json
import logging
import re
import textwrap
import tomllib
from collections.abc import Callable, Mapping, Sized
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from nn2.config import Config
from nn2.errors import InputError, UsageError
from nn2.read.tables.plain import quoted
from nn2.read.tables.positions import parse_pixel, parse_sky
from nn2.read.text import read_text

log = logging.getLogger(__name__)

_POSITION_PARSERS = {"at": parse_sky, "at_pixel": parse_pixel}
# Three digits after the comma may be thousands, and stay an error.
_DECIMAL_COMMA = re.compile(r"^([ \t]*[\w-]+[ \t]*=[ \t]*\d+),(?!\d{3}\b)(\d+[ \t]*(#.*)?)$", re.MULTILINE)
_COMMENT_WIDTH = 100


def load_config(path: Path | None, **overrides: Any) -> Config:
    """The settings of a TOML file, if one is given, under those `overrides` that are not None or empty.

    Relative paths in the file start from its folder. Anything wrong is a UsageError.
    """
    settings = {}
    if path is not None:
        written = _checked(_read_toml(Path(path)), f"{path}: ")
        settings = {name: _anchored(value, Path(path).parent) for name, value in written.items()}
    given = {name: value for name, value in overrides.items() if not _is_empty(value)}
    return Config(**(settings | _checked(given, "")))


def default_settings() -> str:
    """Every setting as commented TOML. One whose default is measured from the data is commented out."""
    blocks = ["# Settings for nn2 run --config FILE. Relative paths start from this file's folder."]
    for name, field in Config.model_fields.items():
        choices = _choices(name)
        about = f"{field.description} One of: {', '.join(choices)}." if choices else field.description or ""
        comment = textwrap.fill(about, _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# ")
        # JSON spells strings, numbers, booleans, arrays and an empty table as TOML does.
        line = f"# {name} = ..." if field.default is None else f"{name} = {json.dumps(field.default)}"
        blocks.append(f"{comment}\n{line}")
    return "\n\n".join(blocks) + "\n"


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        lines = _DECIMAL_COMMA.sub(r"\1.\2", read_text(path)).split("\n")
    except InputError as error:
        raise UsageError(str(error)) from error
    if _is_title(lines[0]):
        log.warning("%s: line 1, %s, is taken for a title. Start it with # to say so.", path, quoted(lines[0]))
        lines[0] = ""
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        what = quoted(lines[int(place[1]) - 1].strip()) if place else "the file"
        raise UsageError(
            f"{path}: {what} is not TOML: {error}. Write name = value, with text in straight quotes: 'like this'."
        ) from error


def _is_title(line: str) -> bool:
    """Whether a line is prose, and not a setting that lacks its equals sign."""
    words = re.findall(r"\w+", line.lower())
    return bool(words) and not re.search(r"=|^\s*[#\[{]", line) and words[0] not in Config.model_fields


def _checked(settings: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """The same settings under their proper names and types. `origin` starts each error message."""
    checked = {}
    for written, value in settings.items():
        name = _proper_name(written, value, origin)
        if name in checked:
            raise UsageError(f"{origin}{name} is set twice. Remove one.")
        try:
            checked[name] = getattr(Config(**{name: _tidied(name, value)}), name)
            if name == "baseline":
                from nn2.solver.baseline import parse_baseline  # it loads scipy, for which the workers would wait

                parse_baseline(checked[name])
        except ValidationError as error:
            cause = error.errors()[0]["msg"].replace("Input should", "it should")
            raise UsageError(f"{origin}{name} cannot be {quoted(str(value))}: {cause}.") from error
        except UsageError as error:
            raise UsageError(f"{origin}{error}") from error
    return checked


def _proper_name(written: str, value: Any, origin: str) -> str:
    name = re.sub(r"[-\s]", "_", written.strip().lower())
    if name in Config.model_fields:
        return name
    if isinstance(value, dict) and Config.model_fields.keys() & value.keys():
        raise UsageError(f"{origin}settings are not grouped in sections. Remove the line [{written}].")
    nearest = difflib.get_close_matches(name, Config.model_fields, n=1, cutoff=0.5)
    advice = f"Did you mean {nearest[0]}?" if nearest else "`nn2 settings` lists them all."
    raise UsageError(f"{origin}unknown setting {quoted(written)}. {advice}")


def _tidied(name: str, value: Any) -> Any:
    """A value in the form that Config takes, from the other forms in which people write it."""
    if name in _POSITION_PARSERS:
        return _positions(value, _POSITION_PARSERS[name])
    if isinstance(value, bool) and Config.model_fields[name].annotation is not bool:
        return str(value)  # or true would pass for the number 1
    if isinstance(value, str) and _choices(name):
        return value.strip().lower()
    if isinstance(value, str | Path) and Config.model_fields[name].default == ():
        return (value,)
    return None if _is_empty(value) and Config.model_fields[name].default is None else value


def _positions(value: Any, parse: Callable[[str], tuple[float, float]]) -> list[tuple[float, float]]:
    """One position or many, each as text or as two values."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or (value and all(_is_coordinate(item) for item in value)):
        value = [value]
    return [parse(item if isinstance(item, str) else "; ".join(map(str, _as_list(item)))) for item in value]


def _is_coordinate(item: Any) -> bool:
    return not re.search(r"[,;\s]", item.strip()) if isinstance(item, str) else not isinstance(item, Sized)


def _as_list(item: Any) -> list[Any]:
    return list(item) if isinstance(item, list | tuple | np.ndarray) else [item]


def _choices(name: str) -> list[str]:
    """The words that a setting allows, if it is a choice."""
    options = get_args(Config.model_fields[name].annotation)
    return [word for option in options for word in get_args(option) or (option,) if isinstance(word, str)]


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, tuple):
        return tuple(_anchored(item, folder) for item in value)
    if not isinstance(value, Path):
        return value
    return Path.home().joinpath(*value.parts[1:]) if value.parts[:1] == ("~",) else folder / value


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, Sized) and len(value) == 0)
