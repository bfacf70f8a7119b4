"""The settled detections of a tile, on their way from one run to the next."""

from dataclasses import replace

import numpy as np

from nn2.engine.context import Context
from nn2.model.reduction import SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.inheritance import Settled
from nn2.steps.tiles import Tile
from nn2.steps.versions import HITS
from nn2.vet.detection import Detection
from nn2.vet.settled import renumbered, settled_detections, stirring_places, taken_over


def known_peaks(tile: Tile, context: Context) -> dict[str, dict[int, Detection]]:
    """For each band's folder, the peaks that an earlier run has settled, by their indices."""
    inherited = _inherited(tile, context)
    stirring = [np.zeros((0, 2))]
    for handle in tile.bands:
        is_new = ~np.isin(handle.epoch_keys, inherited[handle.folder].epochs)
        stirring.append(stirring_places(tile.peaks[handle.folder], is_new))
    known = {}
    for handle in tile.bands:
        before, now = inherited[handle.folder], handle.epoch_keys
        numbers = [now.index(key) for key in before.epochs]
        detections = [renumbered(each, numbers) for each in before.detections]
        known[handle.folder] = taken_over(tile.peaks[handle.folder], detections, np.vstack(stirring), tile.seeing_px)
    return known


def settle_detections(tile: Tile, context: Context) -> Tile:
    """Hand on those that the next run need not judge again."""
    if not tile.bands:
        return tile
    detections = [tile.detections[handle.folder] for handle in tile.bands]
    epochs = [products.load_epochs(context.store, handle) for handle in tile.bands]
    settled = settled_detections(detections, epochs, tile.seeing_px, context.config.threshold)
    inherited, states = _inherited(tile, context), {}
    for handle, own in zip(tile.bands, settled, strict=True):
        latest = Settled(_recipe(handle, context), handle.epoch_keys, tuple(own))
        state = tile.states[handle.folder]
        states[handle.folder] = replace(state, settled=latest, settled_before=inherited[handle.folder])
    return tile.with_states(states)


def _inherited(tile: Tile, context: Context) -> dict[str, Settled]:
    """A run on the same epochs as the last starts from where that one did, and so repeats it."""
    states = [tile.states[handle.folder] for handle in tile.bands]
    is_repeat = all(
        set(state.settled.epochs) == set(handle.epoch_keys) for handle, state in zip(tile.bands, states, strict=True)
    )
    inherited = {}
    for handle, state in zip(tile.bands, states, strict=True):
        before = state.settled_before if is_repeat else state.settled
        holds = before.recipe == _recipe(handle, context) and set(before.epochs) <= set(handle.epoch_keys)
        inherited[handle.folder] = before if holds else Settled()
    return inherited


def _recipe(handle: SeriesHandle, context: Context) -> str:
    config = context.config
    return HITS.key(handle.screening_key, config.spatial_order, config.partners, config.method, config.threshold)
