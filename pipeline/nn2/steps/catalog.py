"""The run's catalogue: a file, or stars fetched by name and kept in the run folder."""

import re
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from nn2.engine.context import Context
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import InputError, NN2Error
from nn2.read.catalogs.catalog import Catalog, join_catalogs, read_catalog
from nn2.read.catalogs.server import TABLES, Cone, fetch_stars
from nn2.read.inputs import FrameFile
from nn2.register.cones import cones_around, holds

CATALOG_PRODUCT = "catalog"
REPLIES = "catalogs"
POINTING_MARGIN_DEG = 2 / 60
"""Stars are fetched this far beyond the frames, for wrong pointings and for the dithers of nights to come."""
_MJD_OF_2000, _DAYS_PER_YEAR = 51544.5, 365.25


def load_catalog(files: Collection[FrameFile], context: Context) -> Catalog | None:
    """The stars at the time of the frames. The store keeps them for the zero points."""
    given = context.config.catalog
    if given is None:
        return None
    if isinstance(given, Path) and not given.suffix and not given.exists():
        raise InputError(str(given), f"is no file, and none of the catalogues that nn2 can fetch: {', '.join(TABLES)}.")
    science = [file for file in files if file.meta.kind == "science"]
    catalog = _by_name(given, science, context) if isinstance(given, str) else read_catalog(given)
    if times := [file.meta.mjd for file in science if file.meta.mjd is not None]:
        # A whole year, so that another night does not move the stars, and with them the grid.
        catalog = catalog.at_year(round(2000 + (float(np.median(times)) - _MJD_OF_2000) / _DAYS_PER_YEAR))
    context.store.save(CATALOG_PRODUCT, make_key(catalog), catalog)
    return catalog


def stored_catalog(store: Store) -> Catalog:
    return store.load(CATALOG_PRODUCT, Catalog)


def _by_name(name: str, files: Sequence[FrameFile], context: Context) -> Catalog:
    cones = cones_around(files)
    if not cones:
        raise NN2Error(f"No frame has a WCS, so nn2 cannot tell where to fetch {name}. Give --catalog a file.")
    replies = [_kept_reply(name, cone, context.folder.root) or _fetch(name, cone, context) for cone in cones]
    if not any(replies):
        place = f"RA {cones[0].ra:.4f}, Dec {cones[0].dec:+.4f}"
        raise NN2Error(f"The catalogue {name} has no star near {place}. Choose one that covers it, such as refcat2.")
    return join_catalogs([read_catalog(path, TABLES[name].system) for path in replies if path])


def _kept_reply(name: str, cone: Cone, root: Path) -> Path | None:
    """An earlier reply that covers the cone. Its file's name says what was asked for."""
    for path in sorted((root / REPLIES).glob(f"{name}_*.vot")):
        match = re.fullmatch(rf"{name}_(\d+\.\d+)_([-+]\d+\.\d+)_(\d+\.\d+)", path.stem)
        if match and holds(Cone(*map(float, match.groups())), cone):
            return path
    return None


def _fetch(name: str, cone: Cone, context: Context) -> Path | None:
    config, wider = context.config, Cone(cone.ra % 360, cone.dec, cone.radius + POINTING_MARGIN_DEG)
    context.announce(f"Fetching {name} within {60 * wider.radius:.1f}′ of the field from {config.catalog_server}")
    reply = fetch_stars(name, wider, config.catalog_server, config.catalog_timeout_s)
    if reply is None:
        return None
    file = f"{REPLIES}/{name}_{wider.ra:.4f}_{wider.dec:+.4f}_{wider.radius:.4f}.vot"
    return context.folder.write(file, partial(Path.write_bytes, data=reply))
