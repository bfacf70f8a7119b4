"""The frames of a run, known by their content: a key does not depend on where a file lies."""

import contextlib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from os.path import realpath
from pathlib import Path

from nn2.detrend.cameras import Camera, camera_named, load_cameras
from nn2.detrend.recognise import recognise_all
from nn2.engine.context import Context
from nn2.engine.schedule.runner import Failure
from nn2.engine.store.keys import file_digest, make_key
from nn2.errors import InputError, NN2Error
from nn2.model.field import InputRecord
from nn2.model.frame import UNKNOWN_BAND, Frame, Metadata
from nn2.read.bands import join_bands
from nn2.read.catalogs.catalog import Catalog
from nn2.read.fits.contents import colours_of
from nn2.read.headers.instruments import load_instruments
from nn2.read.inputs import FrameFile, frames_of, manifest_rows
from nn2.read.paths import Listing, describe_passed_over, find_files
from nn2.read.tables.manifest import Row
from nn2.steps.absent import HeaderMemory, Remembered, frames_needed, frames_once_at
from nn2.steps.catalog import load_catalog
from nn2.steps.forced import requests_of
from nn2.steps.forecast import announce_plan
from nn2.wording import counted

DIGESTS_PRODUCT = "digests"


@dataclass(frozen=True)
class FrameEdit:
    """A change to a detrended frame before anything is measured on it: how `nn2 validate` adds its fakes."""

    key: str
    apply: Callable[[Frame], Frame]


@dataclass(frozen=True)
class Inputs:
    """The readable frames of a run, calibration frames among them."""

    files: tuple[FrameFile, ...]
    cameras: tuple[Camera, ...]
    ids: dict[str, str]
    """For the name of each frame, a hash of its file's content and its place in that file."""
    sources: dict[str, str]
    """For the name of each frame, a hash of all files that its pixels, mask and variance come from."""
    reference: str | None
    """Name of the frame that the settings make the reference."""
    catalog: Catalog | None
    masters: dict[str, dict[str, str]] = field(default_factory=dict)
    """For the name of each science frame, the names and keys of the master frames to apply to it."""
    edits: dict[str, FrameEdit] = field(default_factory=dict)
    absent: frozenset[str] = frozenset()
    """The paths of those files that are gone, and whose frames are only in the store."""

    def require_files(self, files: Iterable[FrameFile], work: str) -> None:
        """Raise `NN2Error` if any of these, whose pixels ``work`` needs, is gone."""
        if gone := [file.path for file in files if file.path in self.absent]:
            raise frames_needed(gone, work)

    def pixel_key(self, file: FrameFile) -> str:
        """A key of all that decides a frame's pixels as read and trimmed."""
        camera = camera_named(file.meta.camera, self.cameras)
        parts = self.sources[file.name], relabelled(file.meta, Metadata()), camera and camera.model_dump_json()
        return make_key(*parts, *(file.unlit_columns or ()))


def relabelled(meta: Metadata, labels: Metadata) -> Metadata:
    """``meta`` with those values of ``labels`` that no pixel depends on, such as time and band."""
    names = ("mjd", "band", "camera_label", "exposure", "longitude_deg", "zero_point_error", "origins", "notes")
    return replace(meta, **{name: getattr(labels, name) for name in names})


def read_inputs(paths: Sequence[Path], context: Context) -> Inputs:
    """Find the frames, recognise their cameras and hash their files."""
    requests_of(context.config)  # a bad table of positions stops the run before any work is done
    cameras = load_cameras(context.config.cameras)
    listing = _list_files(paths, context)
    rows = manifest_rows(listing, context.config)
    memory = HeaderMemory.of(context.store, context.config, rows)
    present, recalled = _read_headers(listing, rows, memory, context)
    as_read = {file.name: file for file in (*present, *(each.file for each in recalled.values()))}
    files, refused = recognise_all(list(as_read.values()), cameras, context.config.keywords.values())
    files = join_bands(files, context.config.bands, load_instruments(context.config.instruments))
    for file, cause in refused:
        context.problems.refuse_file(file, cause)
    digests = _digests(sorted({path for file in present for path in (file.path, *file.files)}), context)
    keys = {file.name: _content_keys(file, digests) for file in present}
    keys |= {name: (each.id, each.source) for name, each in recalled.items()}
    overscans = {file.name: file.unlit_columns for file in files}
    memory.remember(
        Remembered(replace(file, unlit_columns=overscans.get(file.name)), *own)
        for file in present
        if not isinstance(own := keys[file.name], Failure)
    )
    kept: dict[str, FrameFile] = {}
    sources = {}
    for file in files:
        if isinstance(own := keys[file.name], Failure):
            context.problems.refuse_file(file, own)
        elif own[0] not in kept:
            kept[own[0]], sources[file.name] = file, own[1]
        elif file.name not in recalled:  # else it has only moved
            context.problems.refuse_file(file, f"a copy of {kept[own[0]].name}")
    ids = {file.name: identity for identity, file in kept.items()}
    reference = _reference(context.config.reference, kept, context)
    science = sum(file.meta.kind == "science" for file in kept.values())
    if science < 2:
        raise context.problems.too_few_epochs(f"the inputs hold {counted(science, 'readable science frame')}")
    by_colour = [each for file in kept.values() for each in colours_of(file)]
    announce_plan(by_colour, context)
    catalog, absent = load_catalog(by_colour, context), frozenset(map(str, listing.absent))
    return Inputs(tuple(kept.values()), cameras, ids, sources, reference, catalog, absent=absent)


def separate_colours(inputs: Inputs) -> Inputs:
    """Make each Bayer science frame one frame for each colour. They are detrended as the mosaic, with its masters."""
    files, ids, sources, masters = [], dict(inputs.ids), dict(inputs.sources), dict(inputs.masters)
    for mosaic in inputs.files:
        for file in colours_of(mosaic):
            files.append(file)
            if file is not mosaic:
                ids[file.name] = make_key(inputs.ids[mosaic.name], file.meta.colour)
                sources[file.name], masters[file.name] = inputs.sources[mosaic.name], inputs.masters[mosaic.name]
    return replace(inputs, files=tuple(files), ids=ids, sources=sources, masters=masters)


def _content_keys(file: FrameFile, digests: dict[str, str | Failure]) -> tuple[str, str] | Failure:
    """A frame's entries in `Inputs.ids` and `Inputs.sources`."""
    parts = [digests[path] for path in (file.path, *file.files)]
    if failure := next((part for part in parts if isinstance(part, Failure)), None):
        return failure
    identity = make_key(parts[0], *_place(file))
    return identity, make_key(identity, parts, file.image.stretch, _planes(file))


def _place(file: FrameFile) -> tuple[int, ...]:
    """Of a frame in its file."""
    return (file.hdu,) if file.image.plane is None else (file.hdu, file.image.plane)


def _planes(file: FrameFile) -> list[object]:
    """What a frame's mask and variance are read from, and how."""
    return [(plane.role, plane.image.hdu, plane.meaning) for plane in file.planes]


def _list_files(paths: Sequence[Path], context: Context) -> Listing:
    reference, output = context.config.reference, context.folder.root
    listing = find_files(paths, output)
    is_gone = reference and context.earlier_files and _is_gone(reference)
    if reference and not is_gone and realpath(reference) not in map(realpath, listing.files):
        listing = find_files([*paths, reference], output)
    if passed_over := describe_passed_over(listing.passed_over):
        context.announce(passed_over)
    return replace(listing, absent=[path for path in context.earlier_files if _is_gone(path)])


def _is_gone(path: Path) -> bool:
    return not os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises for a forbidden path


def _read_headers(
    listing: Listing, rows: dict[Path, list[Row]], memory: HeaderMemory, context: Context
) -> tuple[list[FrameFile], dict[str, Remembered]]:
    """The frames of the files that are there; and by name, those of the files that are gone."""
    files, errors = frames_of(listing, context.config, rows)
    recalled = memory.recall(listing.absent, files)
    gone = list(dict.fromkeys(Path(each.file.path) for each in recalled))
    if len(gone) < len(listing.absent):  # a file that has only moved keeps its short name
        files, errors = frames_of(replace(listing, absent=gone), context.config, rows)
    for error in errors:
        context.problems.refuse(InputRecord(error.name, error.name, None, UNKNOWN_BAND, None, error.cause))
    return files, {each.file.name: each for each in recalled}


def _digests(paths: list[str], context: Context) -> dict[str, str | Failure]:
    """Hash each file, unless it was hashed before and the file system says that it has not been touched since."""
    store = context.store
    before = store.load(DIGESTS_PRODUCT, dict[str, str]) if store.key_of(DIGESTS_PRODUCT) else {}
    states = {path: _state(path) for path in paths}
    digests: dict[str, str | Failure] = {path: before[state] for path, state in states.items() if state in before}
    new = [path for path in paths if path not in digests]
    digests.update(zip(new, context.runner.map("Hashing files", _digest, [(path,) for path in new]), strict=True))
    if new:
        known = {states[path]: digest for path, digest in digests.items() if isinstance(digest, str)}
        store.save(DIGESTS_PRODUCT, make_key(known), known)
    return digests


def _state(path: str) -> str:
    with contextlib.suppress(OSError):
        status = Path(path).stat()
        return make_key(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return ""


def _digest(path: str) -> str:
    try:
        return file_digest(path)
    except OSError as error:
        raise InputError(path, f"{path} cannot be read ({error.strerror})") from error


def _reference(path: Path | None, by_id: dict[str, FrameFile], context: Context) -> str | None:
    if path is None:
        return None
    science = {identity: file for identity, file in by_id.items() if file.meta.kind == "science"}
    own: list[FrameFile] = []
    if context.earlier_files and _is_gone(path):
        own = frames_once_at(path, science, context.store)
    with contextlib.suppress(OSError):
        digest = file_digest(path)
        own = [file for identity, file in science.items() if identity == make_key(digest, *_place(file))]
    if own:
        return min(own, key=lambda file: file.meta.colour in ("R", "B")).name
    reasons = (record.reason for record in context.problems.left_out if Path(record.path).name == path.name)
    raise _unusable_reference(path, next(reasons, "it holds no science image"))


def require_reference(name: str | None, context: Context, grids: Sequence[str | None] = ()) -> None:
    """The reference need not be an epoch (it may be of another band), but it must have given its grid."""
    for record in context.problems.left_out:
        if record.name == name and name not in grids:
            raise _unusable_reference(context.config.reference, record.reason)


def _unusable_reference(path: Path | None, cause: str) -> NN2Error:
    """Another frame is never put in the place of the user's: pixel positions would then mean something else."""
    return NN2Error(f"{path} cannot be the reference: {cause.rstrip('.')}. Choose another, or leave out --reference.")
