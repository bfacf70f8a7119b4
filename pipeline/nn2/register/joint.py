"""Least squares over many frames, in which each source has a value of its own: a position or a magnitude.

The normal equations are solved by nested dissection. The frames are halved again and again by their place, and an
unknown is eliminated as soon as all frames that it touches are in one part. Neighbouring pointings then meet only in
the few sources that they share, and the work grows as the number of frames.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

DAMPING = 1e-12
"""Of the diagonal: loose priors beside millions of precise stars would otherwise drown in rounding."""
LEAF_PARAMETERS = 200
"""Frames that have no more between them are solved faster than they are halved."""
SOURCES_AT_ONCE = 1000
"""Are eliminated by one dense product."""


class Parameters:
    """Hands out columns to groups of parameters, and keeps the width of their Gaussian priors about zero."""

    def __init__(self) -> None:
        self.prior_sigma: list[float] = []
        self._columns: dict[Hashable, np.ndarray] = {}

    def columns(self, key: Hashable, prior_sigma: Sequence[float]) -> np.ndarray:
        if key not in self._columns:
            self._columns[key] = len(self.prior_sigma) + np.arange(len(prior_sigma))
            self.prior_sigma.extend(prior_sigma)
        return self._columns[key]


@dataclass(frozen=True)
class Sightings:
    """What one frame says of its sources, one to a row. A list that is held fixed has no terms."""

    source: np.ndarray
    values: np.ndarray
    weight: np.ndarray
    terms: np.ndarray
    """(row, term): how the values change with the frame's parameters."""
    columns: np.ndarray
    """(term,): which of all `Parameters` those are."""
    centre: np.ndarray
    """Where the frame lies. This decides only the order of the work."""


def solve_jointly(lists: Sequence[Sightings], prior_sigma: Sequence[float]) -> np.ndarray:
    """The parameters p for which ``values + terms @ p[columns]`` agrees best among the rows of each source."""
    lists = [_with_weight(each) for each in lists if np.any(each.weight > 0)]
    frames = [each for each in lists if len(each.columns)]
    if not frames:
        return np.zeros(len(prior_sigma))
    equations = _Equations(lists, np.array(prior_sigma))
    equations.reduce(frames)
    return equations.solution()[: len(prior_sigma)]


def _with_weight(own: Sightings) -> Sightings:
    rows = own.weight > 0
    if rows.all():
        return own
    return Sightings(own.source[rows], own.values[rows], own.weight[rows], own.terms[rows], own.columns, own.centre)


@dataclass(frozen=True)
class _Front:
    """The normal matrix of some frames, in the unknowns that are not eliminated yet."""

    unknowns: np.ndarray
    """Rising. The sources are numbered after the parameters."""
    uses: np.ndarray
    """How often these frames touch each."""
    matrix: np.ndarray


class _Equations:
    """The normal equations. A front lacks what their diagonal has of the priors and of the sources' own weights."""

    def __init__(self, lists: Sequence[Sightings], prior_sigma: np.ndarray) -> None:
        source = np.concatenate([each.source for each in lists])
        weight = np.concatenate([each.weight for each in lists])
        values = np.concatenate([each.values for each in lists])
        source_weight = np.bincount(source, weight)
        mean = np.zeros(len(source_weight), values.dtype)
        np.add.at(mean, source, weight * values / source_weight[source])

        self._first_source = len(prior_sigma)
        self._diagonal = np.concatenate([prior_sigma**-2.0, source_weight])
        self._right_side = np.zeros(len(self._diagonal), values.dtype)
        for each in lists:
            deviation = each.values - mean[each.source]
            self._right_side[each.columns] -= (each.weight * deviation) @ each.terms.conj()
            self._diagonal[each.columns] += DAMPING * (each.weight @ np.abs(each.terms) ** 2)
        touched = [self._touched(each) for each in lists if len(each.columns)]
        self._uses = np.bincount(np.concatenate(touched))
        self._eliminated: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def reduce(self, frames: Sequence[Sightings]) -> _Front:
        """Eliminate all unknowns that no other frames touch."""
        if halves := _halves(frames):
            return self._without_own(_sum(*map(self.reduce, halves)))
        return self._without_own(self._leaf(frames))

    def solution(self) -> np.ndarray:
        """Of all unknowns but the sources of a single leaf, once all frames are reduced."""
        solution = np.zeros_like(self._right_side)
        for own, others, solved in reversed(self._eliminated):
            solution[own] = solved[:, -1] - solved[:, :-1] @ solution[others]
        return solution

    def _touched(self, frame: Sightings) -> np.ndarray:
        return np.concatenate([frame.columns, self._first_source + frame.source])

    def _leaf(self, frames: Sequence[Sightings]) -> _Front:
        """Without the sources that only these frames see. No two of those meet, so they go first."""
        unknowns, uses = np.unique(np.concatenate([self._touched(frame) for frame in frames]), return_counts=True)
        is_source = unknowns >= self._first_source
        sources = unknowns[is_source]
        of_parameters, mixed = _normal_blocks(frames, unknowns[~is_source], sources - self._first_source)
        is_own = is_source & (uses == self._uses[unknowns])
        own = np.flatnonzero(is_own[is_source])
        for first in range(0, len(own), SOURCES_AT_ONCE):
            batch = own[first : first + SOURCES_AT_ONCE]
            of_batch = mixed[:, batch]
            met = np.flatnonzero(np.bincount(of_batch.indices))
            whitened = of_batch[met].toarray() / np.sqrt(self._diagonal[sources[batch]])
            of_parameters[np.ix_(met, met)] -= whitened @ whitened.conj().T
        shared = mixed[:, np.flatnonzero(~is_own[is_source])].toarray()
        between_shared = np.zeros((shared.shape[1], shared.shape[1]))
        matrix = np.block([[of_parameters, shared], [shared.conj().T, between_shared]])
        return _Front(unknowns[~is_own], uses[~is_own], matrix)

    def _without_own(self, front: _Front) -> _Front:
        """The Schur complement of the unknowns whose every use is in this front."""
        is_own = front.uses == self._uses[front.unknowns]
        own, others = front.unknowns[is_own], front.unknowns[~is_own]
        own_rows = front.matrix[is_own]
        coupling = own_rows[:, ~is_own]
        of_own = own_rows[:, is_own] + np.diag(self._diagonal[own])
        solved = np.linalg.solve(of_own, np.column_stack([coupling, self._right_side[own]]))
        self._eliminated.append((own, others, solved))
        taken = coupling.conj().T @ solved
        self._right_side[others] -= taken[:, -1]
        remaining = front.matrix[~is_own][:, ~is_own] - taken[:, :-1]
        return _Front(others, front.uses[~is_own], remaining)


def _halves(frames: Sequence[Sightings]) -> tuple[list[Sightings], list[Sightings]] | None:
    """Parted at the widest gap near the middle. None if they would share more sources than they have parameters."""
    parameters = len(np.unique(np.concatenate([frame.columns for frame in frames])))
    if parameters <= LEAF_PARAMETERS or len(frames) < 2:
        return None
    centres = np.array([frame.centre for frame in frames])
    along = centres[:, np.ptp(centres, axis=0).argmax()]
    order = np.argsort(along, kind="stable")
    quarter = len(frames) // 4
    gaps = np.diff(along[order[quarter : len(frames) - quarter]])
    cut = quarter + 1 + int(gaps.argmax())
    halves = [frames[n] for n in order[:cut]], [frames[n] for n in order[cut:]]
    first, second = (np.concatenate([frame.source for frame in half]) for half in halves)
    return halves if len(np.intersect1d(first, second)) < parameters else None


def _normal_blocks(
    frames: Sequence[Sightings], parameters: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, sparse.csc_array]:
    """(parameter, parameter) and (parameter, source), for the rising numbers of those that the frames touch."""
    of_parameters = np.zeros((len(parameters), len(parameters)), frames[0].terms.dtype)
    entries, rows, columns = [], [], []
    for frame in frames:
        own = np.searchsorted(parameters, frame.columns)
        weighted = frame.terms.conj().T * frame.weight  # (term, row)
        of_parameters[own[:, None], own] += weighted @ frame.terms
        entries.append(weighted.ravel())
        rows.append(own.repeat(len(frame.source)))
        columns.append(np.tile(np.searchsorted(sources, frame.source), len(own)))
    places = np.concatenate(rows), np.concatenate(columns)
    return of_parameters, sparse.csc_array((np.concatenate(entries), places), shape=(len(parameters), len(sources)))


def _sum(first: _Front, second: _Front) -> _Front:
    unknowns = np.union1d(first.unknowns, second.unknowns)
    uses = np.zeros(len(unknowns), int)
    matrix = np.zeros((len(unknowns), len(unknowns)), first.matrix.dtype)
    for front in (first, second):
        rows = np.searchsorted(unknowns, front.unknowns)
        uses[rows] += front.uses
        matrix[np.ix_(rows, rows)] += front.matrix
    return _Front(unknowns, uses, matrix)
