"""The bands of one patch on their way from epochs to detections. Each tile goes that way by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nn2.detect.peaks import Peaks
from nn2.engine.context import Context
from nn2.engine.step import Flow
from nn2.identify.requests import locate
from nn2.model.field import Field
from nn2.model.grid import xy_of
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.steps.forced import all_targets, requests_of
from nn2.steps.inheritance import Inheritance, SeriesState
from nn2.steps.series import plan_series
from nn2.vet.detection import Detection


@dataclass(frozen=True)
class Tile:
    """Each step hands this to the next, with more filled in. The mappings are by the folders of the series."""

    bands: tuple[SeriesHandle, ...]
    """Without the epochs and the bands that a step has lost."""
    states: dict[str, SeriesState]
    """What the bands inherit from the last run, and hand on to the next."""
    named: tuple[Source, ...] = ()
    """The targets and other positions that the user has asked for on the patch."""
    with_psfs: tuple[SeriesHandle, ...] = ()
    """The bands before any pair was subtracted. A second pass starts from these."""
    peaks: dict[str, Peaks] = field(default_factory=dict)
    bumps: dict[str, np.ndarray] = field(default_factory=dict)
    """(bump, epoch): the shapes in time that were sought. All bands have the same, each at its own times."""
    detections: dict[str, list[Detection]] = field(default_factory=dict)
    has_freed: bool = False
    """A variable has helped to fix its own kernels, and is free now."""

    @property
    def epoch_count(self) -> int:
        return sum(len(handle.epochs) for handle in self.bands)

    @property
    def seeing_px(self) -> float:
        """The typical FWHM of all bands."""
        return float(np.median([epoch.fwhm_px for handle in self.bands for epoch in handle.epochs]))

    def with_states(self, states: dict[str, SeriesState]) -> "Tile":
        return replace(self, states=self.states | states)


def plan_tiles(fields: Sequence[Field], inherited: Inheritance, context: Context) -> list[Tile]:
    """One for each patch on which some band has two epochs."""
    named = locate([each for each in requests_of(context.config) if not each.target], fields, quiet=True)
    named += all_targets(context.config, context.store, fields)
    x, y = xy_of(named).T
    field_numbers = np.array([each.field for each in named], int)
    tiles = []
    for bands in Reduction(tuple(fields), plan_series(fields)).series_by_patch().values():
        is_here = (field_numbers == bands[0].field) & bands[0].patch.box.contains(x, y)
        states = {handle.folder: inherited.of(handle) for handle in bands}
        tiles.append(Tile(tuple(bands), states, tuple(named[n] for n in np.flatnonzero(is_here))))
    return tiles


def each_tile(flow: Flow, steps: Callable[[Tile, Context], Tile], tiles: list[Tile], context: Context) -> list[Tile]:
    """Take every tile through the same steps. One that waits for its last task leaves the workers to the others."""
    chains = [partial(steps, tile, context) for tile in tiles]
    failures, earlier = context.problems.failures, len(context.problems.failures)
    done = context.runner.flow(flow.label, flow.costs, chains, [tile.epoch_count for tile in tiles])
    failures[earlier:] = sorted(failures[earlier:])  # they came in the order of the workers' luck
    return done


def handed_on(inherited: Inheritance, tiles: Sequence[Tile]) -> Inheritance:
    """The inheritance of the next run."""
    return replace(inherited, series={folder: state for tile in tiles for folder, state in tile.states.items()})
