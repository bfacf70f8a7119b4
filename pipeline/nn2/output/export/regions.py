"""DS9 region files."""

import re

import numpy as np
from astropy.table import Row, Table

from nn2.output.export.choice import chosen_candidates, labels_of
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun

_RADIUS_ARCSEC = 2.0
_RADIUS_PX = 8.0


def region_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """The candidates and, unless some of those were picked out, the rejected detections."""
    candidates = chosen_candidates(run, request)
    labels = [f"{id} {name or ''}" for id, name in zip(candidates["id"], candidates["name"].tolist(), strict=True)]
    files = {"candidates.reg": _format(candidates, labels, "green")}
    if not request.has_choice:
        files["rejected.reg"] = _format(run.rejected, run.rejected["reason"].tolist(), "red")
    return files


def _format(sources: Table, labels: list[str], colour: str) -> str:
    if np.ma.is_masked(sources["ra"]):
        # DS9 counts pixels from 1.
        system, shapes = "image", [f"{x + 1:.3f},{y + 1:.3f},{_RADIUS_PX}" for x, y in sources.iterrows("x", "y")]
    else:
        system, shapes = "fk5", [f'{a:.7f},{d:.7f},{_RADIUS_ARCSEC}"' for a, d in sources.iterrows("ra", "dec")]
    circles = [
        f"circle({shape}) # text={{{_plain(label)}}}{_tags(source)}"
        for shape, label, source in zip(shapes, labels, sources, strict=True)
    ]
    return "\n".join(["# Region file format: DS9 version 4.1", f"global color={colour}", system, *circles]) + "\n"


def _tags(source: Row) -> str:
    """DS9 makes a group of the regions of each class and mark."""
    return "".join(f" tag={{{_plain(label)}}}" for label in labels_of(source).values())


def _plain(label: str) -> str:
    """Region files have no escapes, so whatever might end a label or begin a command is replaced."""
    return re.sub(r"[^\w +.,:/()-]", "_", label.strip())
