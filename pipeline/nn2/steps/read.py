"""The frames of a run, known by their content: a key does not depend on where a file lies."""

import contextlib
from collections.abc import Callable, Sequence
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
from nn2.read.inputs import FrameFile, frames_of
from nn2.read.paths import describe_passed_over, find_files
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
    files, refused = recognise_all(_find(paths, context), cameras, context.config.keywords.values())
    files = join_bands(files, context.config.bands, load_instruments(context.config.instruments))
    for file, cause in refused:
        context.problems.refuse_file(file, cause)
    digests = _digests(sorted({path for file in files for path in (file.path, *file.files)}), context)
    kept: dict[str, FrameFile] = {}
    sources = {}
    for file in files:
        parts = [digests[path] for path in (file.path, *file.files)]
        identity = make_key(parts[0], *_place(file)) if isinstance(parts[0], str) else ""
        if failure := next((part for part in parts if isinstance(part, Failure)), None):
            context.problems.refuse_file(file, failure)
        elif identity in kept:
            context.problems.refuse_file(file, f"a copy of {kept[identity].name}")
        else:
            kept[identity] = file
            sources[file.name] = make_key(identity, parts, file.image.stretch, _planes(file))
    ids = {file.name: identity for identity, file in kept.items()}
    reference = _reference(context.config.reference, list(kept.values()), digests, context)
    science = sum(file.meta.kind == "science" for file in kept.values())
    if science < 2:
        raise context.problems.too_few_epochs(f"the inputs hold {counted(science, 'readable science frame')}")
    by_colour = [each for file in kept.values() for each in colours_of(file)]
    announce_plan(by_colour, context)
    return Inputs(tuple(kept.values()), cameras, ids, sources, reference, load_catalog(by_colour, context))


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


def _place(file: FrameFile) -> tuple[int, ...]:
    """Of a frame in its file."""
    return (file.hdu,) if file.image.plane is None else (file.hdu, file.image.plane)


def _planes(file: FrameFile) -> list[object]:
    """What a frame's mask and variance are read from, and how."""
    return [(plane.role, plane.image.hdu, plane.meaning) for plane in file.planes]


def _find(paths: Sequence[Path], context: Context) -> list[FrameFile]:
    config, output = context.config, context.folder.root
    listing = find_files(paths, output)
    if config.reference and realpath(config.reference) not in map(realpath, listing.files):
        listing = find_files([*paths, config.reference], output)
    if passed_over := describe_passed_over(listing.passed_over):
        context.announce(passed_over)
    files, errors = frames_of(listing, config)
    for error in errors:
        context.problems.refuse(InputRecord(error.name, error.name, None, UNKNOWN_BAND, None, error.cause))
    return files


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


def _reference(
    path: Path | None, files: Sequence[FrameFile], digests: dict[str, str | Failure], context: Context
) -> str | None:
    if path is None:
        return None
    with contextlib.suppress(OSError):
        digest = file_digest(path)
        for file in sorted(files, key=lambda file: file.meta.colour in ("R", "B")):
            if digests[file.path] == digest and file.meta.kind == "science":
                return file.name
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
