"""Bring the registry to the frames and grids of a run, and list the sources to measure with their ids."""

from dataclasses import dataclass, replace

import numpy as np

from nn2.engine.context import Context
from nn2.identify.frames import KnownFrame, with_frames
from nn2.identify.numbers import Numbered, number_sources
from nn2.identify.registry import Registry, by_frame_index, on_new_grids
from nn2.model.reduction import Reduction
from nn2.steps.forced import forced_sources, requests_of
from nn2.steps.inheritance import Places
from nn2.steps.older_registry import grid_key
from nn2.steps.read import Inputs
from nn2.steps.targets import place_targets


@dataclass(frozen=True)
class Listing:
    """The sources of a run, and the registry that knows them."""

    numbered: Numbered
    registry: Registry

    @property
    def are_new(self) -> list[bool]:
        """For each source, whether the search accepts it, and first did with the latest batch of frames."""
        pairs = zip(self.numbered.sources, self.numbered.of_sources, strict=True)
        return [not source.forced and identity.found_in == self.registry.batch for source, identity in pairs]

    def latest_mjd(self, reduction: Reduction) -> np.ndarray:
        """The times of the epochs that hold frames of the latest batch."""
        batch = self.registry.batch
        names = {frame.name for frame in self.registry.frames if frame.is_used and frame.batch == batch}
        epochs = {record.epoch for field in reduction.fields for record in field.inputs if record.name in names}
        return np.array([each.mjd for field in reduction.fields for each in field.epochs if each.id in epochs], float)


def known_frames(inputs: Inputs) -> list[KnownFrame]:
    return [KnownFrame(file.name, file.path, file.meta.mjd, inputs.ids[file.name]) for file in inputs.files]


def carry_registry(
    registry: Registry, inputs: Inputs, places: Places, reduction: Reduction, context: Context
) -> Registry:
    """The registry with the frames, the grids and the positions of this run."""
    numbers = reduction.epoch_numbers()
    subtracted = {record.name for field in reduction.fields for record in field.inputs if record.epoch in numbers}
    used = subtracted | {file.name for file in inputs.files if file.meta.kind != "science"}
    today = [replace(frame, is_used=frame.name in used) for frame in known_frames(inputs)]
    frames, indices = with_frames(registry.frames, today, subtracted)
    placements = {field.grid.key: field.placements for field in places.survey.fields}
    grids = [by_frame_index(field.grid, placements[field.grid.key], indices) for field in reduction.fields]
    given = tuple(dict.fromkeys(requests_of(context.config)))
    # To `nn2 run` a pixel position is one on today's grid. `nn2 add` keeps it on the sky that it meant.
    keeps_sky = bool(context.earlier_files) and given == registry.as_given
    followed = registry.of_run if keeps_sky else tuple(request for request in registry.of_run if request.on_sky)
    carried = on_new_grids(replace(registry, frames=frames, of_run=followed), grids)
    return replace(carried, as_given=given, of_run=carried.of_run if keeps_sky else given)


def list_sources(reduction: Reduction, registry: Registry, context: Context) -> Listing:
    """The targets, the found sources, the other positions that were asked for, and what is marked real."""
    given = forced_sources(registry, reduction.fields)
    targets_and_found = place_targets([source for source in given if source.target], reduction, context)
    fixed = [source for source in given if not source.target]
    grid_keys = [grid_key(field.grid) for field in reduction.fields]
    numbered = number_sources([*targets_and_found, *fixed], registry.identities, reduction, grid_keys, registry.batch)
    return Listing(numbered, replace(registry, identities=numbered.known))
