"""Where each field lies on the sky."""

from typing import Any

import numpy as np

from nn2.model.grid import Box, Grid
from nn2.model.reduction import Reduction
from nn2.output.report.encoding import numbers
from nn2.register.coordinates import to_sky


def footprints(reduction: Reduction) -> list[dict[str, Any]]:
    """For each field that was searched: its middle, and the corners of its tiles. With no WCS, these are None."""
    rows = []
    for number, field in enumerate(reduction.fields):
        cores = list(dict.fromkeys(handle.patch.core for handle in reduction.series if handle.field == number))
        if cores:
            (middle,) = _on_sky(field.grid, [Box.holding(cores).centre])
            tiles = [_on_sky(field.grid, _corners(core)) for core in cores]
            rows.append({"field": number + 1, "ra": middle[0], "dec": middle[1], "tiles": tiles})
    return rows


def _corners(box: Box) -> list[tuple[float, float]]:
    return [(box.x0, box.y0), (box.x1, box.y0), (box.x1, box.y1), (box.x0, box.y1)]


def _on_sky(grid: Grid, points: list[tuple[float, float]]) -> list[list[float | None]]:
    x, y = np.array(points, float).T
    return [numbers(place, 8) for place in np.transpose(to_sky(grid, x, y))]
