"""The positions that the user asks for."""

import logging
from collections.abc import Sequence

from nn2.config import Config
from nn2.engine.store.products import Store
from nn2.identify.registry import Registry
from nn2.identify.requests import Request, locate
from nn2.model.field import Field
from nn2.model.reduction import Source
from nn2.read.tables.positions import parse_target, read_positions
from nn2.steps.registry import stored_registry

log = logging.getLogger(__name__)


def requests_of(config: Config) -> list[Request]:
    """The targets of the settings, and then their fixed positions."""
    requests = _targets_of(config)
    requests += [Request(*at, True) for at in config.at] + [Request(*at, False) for at in config.at_pixel]
    if config.positions is not None:
        table = read_positions(config.positions)
        rows = table.sky if table.sky is not None else table.pixel
        assert rows is not None
        for (first, second), name in zip(rows.tolist(), table.names, strict=True):
            requests.append(Request(first, second, table.sky is not None, name))
    return requests


def all_targets(config: Config, store: Store, fields: Sequence[Field]) -> list[Source]:
    """Those of the settings and those from `nn2 measure`. None of them may fix a kernel or a flux scale."""
    if all(field.grid.wcs is None for field in fields):
        return []
    added = [request for request in stored_registry(store).added if request.target]
    return locate(_targets_of(config) + added, fields, quiet=True)


def _targets_of(config: Config) -> list[Request]:
    return [Request(ra, dec, True, name, target=True) for name, ra, dec in map(parse_target, config.target)]


def forced_sources(registry: Registry, fields: Sequence[Field]) -> list[Source]:
    """The positions of the last run and of `nn2 measure` that these fields cover."""
    has_wcs = any(field.grid.wcs is not None for field in fields)
    added = [request for request in registry.added if has_wcs or not request.on_sky]
    return locate([*registry.of_run, *added], fields, quiet=True)


def check_requests(fields: Sequence[Field], config: Config) -> None:
    """Say, before the long work begins, which of the run's positions cannot be measured as they were meant."""
    requests, reference = requests_of(config), fields[0].grid.reference
    # Pixel positions were read off one frame, which need not be the one that nn2 chose.
    if reference and config.reference is None and not all(request.on_sky for request in requests):
        log.warning("Pixel positions are taken to be on %s. If they are on another frame, give it as --reference.",
                    reference)  # fmt: skip
    locate(requests, fields)
