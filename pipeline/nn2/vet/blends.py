"""Split a detection that is several variables, which no map shows apart. They vary out of step, and that does."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from nn2.detect.peaks import Peaks
from nn2.photometry.neighbours import MOST_NEIGHBOURS
from nn2.vet.detection import Detection

Vet = Callable[[Peaks, int], Detection | None]
"""Judges one of the peaks among the others."""


def vet_with_companions(vet: Vet, peaks: Peaks, index: int) -> list[Detection]:
    """Judge a peak, and add a point source wherever its residuals ask for one.

    The split stands only if all its parts are clean sources. An artefact has parts too, but they are misshapen, or
    follow each other.
    """
    whole = vet(peaks, index)
    if whole is None:
        return []
    x, y = peaks.xy[index].tolist()
    best, parts, members = [replace(whole, start=(x, y))], [whole], [index]
    while len(members) < MOST_NEIGHBOURS and (wanting := [each for each in parts if each.companion]):
        peaks = _with_companion(peaks, members, parts, wanting[0])
        members.append(len(peaks) - 1)
        parts = [found for member in reversed(members) if (found := vet(peaks, member))][::-1]
        if len(parts) < len(members):
            break
        if not any(each.reason for each in parts):
            best = parts
    return best


def _with_companion(peaks: Peaks, members: list[int], parts: list[Detection], wanting: Detection) -> Peaks:
    """With the members where they were fitted, and one more: a little weaker than they, and otherwise like them."""
    xy = peaks.xy.copy()
    xy[members] = [(each.x, each.y) for each in parts]
    like_last = Peaks(*(getattr(peaks, each.name)[members[-1:]] for each in fields(Peaks)))
    companion = replace(like_last, xy=np.array([wanting.companion]), chi2=np.nextafter(like_last.chi2, 0))
    return Peaks.joined([replace(peaks, xy=xy), companion])
