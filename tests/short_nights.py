"""Four tiny frames with a supernova and two smudges that the search rejects."""

import numpy as np

from plain_series import DITHERS, View, draw, without_wcs, write

SHAPE = 130, 150
SMUDGES = (30.0, 100.0), (120.0, 25.0)
"""(x, y) on the second frame and on the third."""
FORCED = 60.0, 70.0


def short_frames(has_wcs=True):
    frames = draw(views={n: View(tuple(DITHERS[n]), shape=SHAPE) for n in range(4)})
    y, x = np.indices(SHAPE)
    for (pixels, _), (x0, y0) in zip(frames[1:3], SMUDGES, strict=True):
        pixels += 150 * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 50)
    return [(pixels, header if has_wcs else without_wcs(header)) for pixels, header in frames]


def write_nights(root):
    frames = short_frames()
    write(root / "early", frames[:3])
    write(root / "tonight", frames[3:], "late")
    (root / "positions.csv").write_text(f"name,x,y\nsky,{FORCED[0]},{FORCED[1]}\n")
    return root


def smudge_labels(run):
    """Of a run on the pixels of the first frame."""
    labels = []
    for place, dither in zip(SMUDGES, DITHERS[1:3], strict=True):
        x, y = place - dither
        (row,) = run.rejected[np.hypot(run.rejected["x"] - x, run.rejected["y"] - y) < 3]
        labels.append(str(row["label"]))
    return labels


def marks_of(run):
    """By id or label, for the sources that have one."""
    pairs = [*run.candidates["id", "mark"].as_array().tolist(), *run.rejected["label", "mark"].as_array().tolist()]
    return {name: mark for name, mark in pairs if mark}
