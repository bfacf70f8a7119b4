"""Dataclasses to a JSON tree and named arrays, and back by their type hints. Nothing stored names code to run."""

import dataclasses
import enum
import functools
import math
import types
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from nn2.engine.store import former_names


def encode(value: Any, arrays: dict[str, np.ndarray], path: str = "") -> Any:
    """Return the JSON tree of ``value``, and put its arrays into ``arrays``, named by their place in the tree."""
    prefix = f"{path}." if path else ""
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject or value.dtype.names or isinstance(value, np.ma.MaskedArray):
            raise TypeError(f"{path}: only plain arrays can be stored")
        arrays[path or "array"] = value
        return {"array": path or "array", "dtype": value.dtype.str, "shape": value.shape}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: encode(getattr(value, name), arrays, prefix + name) for name in names}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise TypeError(f"{path}: only dicts with str keys can be stored")
        return {"dict": {key: encode(item, arrays, f"{prefix}{i}") for i, (key, item) in enumerate(value.items())}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays, f"{prefix}{i}") for i, item in enumerate(value)]
    return _encode_scalar(value, path)


def _encode_scalar(value: Any, path: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{path}: a {type(value).__name__} cannot be stored")


def decode(tree: Any, hint: Any, read_array: Callable[[dict[str, Any]], np.ndarray]) -> Any:
    """Rebuild a value of the type ``hint``. Raise TypeError or KeyError if the tree is of another type."""
    if isinstance(tree, list):
        hints = _item_hints(hint, len(tree))
        return tuple(decode(item, item_hint, read_array) for item, item_hint in zip(tree, hints, strict=True))
    if not isinstance(tree, dict):
        kind = _enumeration(hint)
        return tree if kind is None or tree is None else kind(tree)
    if "array" in tree:
        return read_array(tree)
    if "float" in tree:
        return float(tree["float"])
    if "dict" in tree:
        item_hint = (_arguments(hint, dict) or (str, Any))[1]
        return {key: decode(item, item_hint, read_array) for key, item in tree["dict"].items()}
    return _decode_dataclass(tree, hint, read_array)


def _decode_dataclass(tree: dict[str, Any], hint: Any, read_array: Callable[[dict[str, Any]], np.ndarray]) -> Any:
    class_name = former_names.CLASSES.get(tree["class"], tree["class"])
    cls = {getattr(option, "__name__", None): option for option in _options(hint)}[class_name]
    values = {}
    for stored_name, item in tree["fields"].items():
        name = former_names.FIELDS.get((class_name, stored_name), stored_name)
        if (class_name, stored_name) in former_names.NOW_SEVERAL:
            item = [] if item is None else [item]
        if name is not None:
            values[name] = decode(item, _field_hints(cls)[name], read_array)
    return cls(**values)


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _arguments(hint: Any, origin: type) -> tuple[Any, ...]:
    return next((typing.get_args(option) for option in _options(hint) if typing.get_origin(option) is origin), ())


def _item_hints(hint: Any, count: int) -> tuple[Any, ...]:
    arguments = _arguments(hint, tuple) or (Any, ...)
    return arguments[:1] * count if arguments[-1] is Ellipsis else arguments


@functools.cache
def _enumeration(hint: Any) -> Any:
    return next((option for option in _options(hint) if isinstance(option, enum.EnumType)), None)


@functools.cache
def _field_hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls)
