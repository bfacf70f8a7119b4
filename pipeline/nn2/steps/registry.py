"""The stored registry of ids, marks and positions, and its way from one run to the next."""

import logging
import os

from nn2.engine.context import Context
from nn2.engine.store import backed_up
from nn2.engine.store.commit import Writers
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store
from nn2.errors import StoreError
from nn2.identify.registry import Registry
from nn2.steps.older_registry import discard_older_registry, read_older_registry

log = logging.getLogger(__name__)

REGISTRY = "registry.npz"


def stored_registry(store: Store) -> Registry:
    """As `open_registry` left it. Empty in a folder that has none, as for `nn2 validate`."""
    return backed_up.read_either(store.root, REGISTRY, Registry)[0] or Registry()


def open_registry(context: Context) -> Registry:
    """The folder's registry. One that is damaged is restored, and that of an older format is moved out of products/."""
    folder = context.folder
    registry, is_whole = backed_up.read_either(folder.root, REGISTRY, Registry)
    if registry is not None and not is_whole:
        log.warning("%s is missing or damaged, and is restored from its backup.", folder.root / REGISTRY)
        save_registry(registry, folder)
    if registry is None:
        _refuse_if_lost(folder)
        registry = read_older_registry(context.store)
        if registry is None:
            return Registry()
        save_registry(registry, folder)
    discard_older_registry(context.store)
    return registry


def registry_writers(registry: Registry) -> Writers:
    return backed_up.writers_of(REGISTRY, registry)


def save_registry(registry: Registry, folder: RunFolder) -> None:
    """For a change that the tables need not show at once."""
    folder.commit({}, registry_writers(registry))


def _refuse_if_lost(folder: RunFolder) -> None:
    paths = [folder.root / name for name in backed_up.copies_of(REGISTRY)]
    if "revision" in folder.record or any(map(os.path.lexists, paths)):
        raise StoreError(
            f"{paths[0]}: is missing or damaged, and so is its backup {paths[1]}. It holds the ids, the marks and the "
            "added positions. Restore either file, or run into a new folder; the tables here still have the marks."
        )
