"""Masks, variances and weights that lie in files of their own, such as ``obs1.weight.fits`` beside ``obs1.fits``."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from os.path import realpath
from pathlib import Path

from nn2.errors import InputError
from nn2.read.fits.hdus import scan
from nn2.read.fits.planes import OTHER, Plane, claimed_roles, has_frames, image_key
from nn2.read.paths import fits_files_in

log = logging.getLogger(__name__)


def match_side_files(paths: Sequence[Path], listed: Collection[Path]) -> dict[Path, list[tuple[str, Path]]]:
    """The inputs that are not side files, each with the role and path of its own. A manifest has `listed` some.

    A file whose name claims a role but has no image of its name is an image: a target may be called "var".
    """
    claimed = set(map(realpath, listed))  # Path.resolve raises on a loop of links
    paths = [path for path in paths if realpath(path) not in claimed]
    neighbours = [path for folder in dict.fromkeys(path.parent for path in paths) for path in fits_files_in(folder)]
    images = defaultdict(list)
    for path in paths:
        images[image_key(path.name)].append(path)
    sides: dict[Path, list[tuple[str, Path]]] = {path: [] for path in paths}
    claims = [(path, *claim) for path in dict.fromkeys((*paths, *neighbours)) for claim in claimed_roles(path.name)]
    for path, role, key in claims:
        owners = images.get(key, [])
        near = [owner for owner in owners if owner.parent == path.parent]
        for owner in near or (owners if len(owners) == 1 else []):
            if sides.pop(path, None) is not None:
                log.info("%s goes with %s (%s), and is not a frame.", path, owner.name, role)
            if role != OTHER and owner in sides and realpath(path) not in claimed:
                sides[owner].append((role, path))
    return sides


def side_planes(sides: Sequence[tuple[str, Path]], chips: int, name: str) -> list[list[Plane]]:
    """For each chip of a file, its planes in these side files."""
    planes: list[list[Plane]] = [[] for _ in range(chips)]
    for role, path in sides:
        try:
            hdus = scan(path, path.name)
        except InputError as error:
            raise InputError(name, f"its {role} file {error.name} {error.cause}") from error
        found = [(hdu.image, hdu.cards) for hdu in hdus if hdu.image and has_frames(hdu.image)]
        if len(found) != chips:
            raise InputError(name, f"has {chips} images, but {path.name} has {len(found)}. Correct or move that file.")
        for own, (image, cards) in zip(planes, found, strict=True):
            own.append(Plane(role, image, cards.over(hdus[0].cards)))
    return planes
