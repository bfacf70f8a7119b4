"""Fill the package's templates, and write a page of headings, paragraphs, tables and images."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table

from nn2.engine.store.files import OutputFiles

_ASSETS = Path(__file__).parent


@dataclass(frozen=True)
class Picture:
    """An image file. ``path`` is relative to the page, with forward slashes."""

    path: str
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A heading and what follows it. A string is a paragraph of plain text.

    A table's columns keep their ``format`` and ``unit``, and show their ``description`` under the pointer.
    """

    heading: str
    blocks: Sequence[str | Table | Picture]


def write_simple_page(files: OutputFiles, name: str, title: str, sections: Sequence[Section]) -> Path:
    """Write the page ``name``, which needs no script and no file but its pictures."""
    shown = [{"heading": each.heading, "blocks": [_describe(block) for block in each.blocks]} for each in sections]
    return write_page(files, name, "simple.html", title=title, sections=shown)


def write_page(files: OutputFiles, name: str, template: str, /, **values: Any) -> Path:
    """Fill a template, piece by piece. Every value is escaped, so text from headers stays text."""
    loader = jinja2.FileSystemLoader(_ASSETS)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pieces = environment.get_template(template).generate(asset=_asset, json_pieces=_json_pieces, **values)
    return files.write(name, partial(_write_pieces, pieces))


def _write_pieces(pieces: Iterable[str], path: Path) -> None:
    """Write UTF-8, even if a file name in the text is not."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines(pieces)


def _json_pieces(data: Mapping[str, Any]) -> Iterator[str]:
    """JSON that is safe within a script element. Lists go row by row, since one may have 200,000."""
    dumps = partial(jinja2.utils.htmlsafe_json_dumps, sort_keys=True)
    for n, (name, value) in enumerate(sorted(data.items())):
        yield f"{', ' if n else '{'}{dumps(name)}: "
        if isinstance(value, list):
            yield "["
            yield from (f"{', ' if row else ''}{dumps(item)}" for row, item in enumerate(value))
            yield "]"
        else:
            yield dumps(value)
    yield "}"


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _describe(block: str | Table | Picture) -> dict[str, Any]:
    if isinstance(block, Picture):
        return {"kind": "picture", "path": block.path, "caption": block.caption}
    if isinstance(block, str):
        return {"kind": "text", "text": block}
    columns = [
        {
            "name": f"{column.name} ({column.unit})" if column.unit else column.name,
            "about": column.description or "",
            "numeric": column.dtype.kind in "iuf",
        }
        for column in block.itercols()
    ]
    cells = [[_cell(value, column.format) for value in column] for column in block.itercols()]
    return {"kind": "table", "columns": columns, "rows": list(zip(*cells, strict=True))}


def _cell(value: Any, style: Any) -> str:
    if value is np.ma.masked or (isinstance(value, float | np.floating) and np.isnan(value)):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if callable(style):
        return str(style(value))
    if not style:
        return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
    if "{" in style:
        return str(style.format(value))
    return str(style % value) if style.startswith("%") else format(value, style)
