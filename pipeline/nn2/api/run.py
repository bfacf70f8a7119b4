"""`nn2.run` and `nn2.measure_at`.

The stages are imported once the workers have started, so that all processes load their libraries at the same time.
"""

import glob
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike, fspath
from os.path import lexists, realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nn2.api.astropy_inputs import split_tables, with_tables
from nn2.api.settings import ConfigLike, settings_of
from nn2.engine.context import Context, open_context
from nn2.engine.schedule.progress import Progress
from nn2.errors import UsageError

if TYPE_CHECKING:
    from nn2.api.results import Run

_MEASURE_SETTINGS = {"target", "at", "at_pixel", "positions", "jobs", "scheduler"}
_SAVED_IMAGE = re.compile(r"/inputs/image(\d+)\.fits$")


def run(
    inputs: str | PathLike[str] | Iterable[Any],
    output: str | PathLike[str],
    config: ConfigLike = None,
    *,
    client: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> "Run":
    """Reduce images to light curves. The same call again resumes; `add` adds frames.

    Parameters
    ----------
    inputs
        A file, a folder or a glob, or a sequence of those, of arrays and of `~astropy.nddata.NDData`. Images in memory
        are saved under ``inputs/`` in the run folder, where the workers find them.
    output
        The run folder.
    config
        A `Config`, or a TOML file of settings.
    client
        A `distributed.Client` to run the tasks on.
    progress
        Receives the plan and the progress of each stage.
    **settings
        Fields of `Config`, which override ``config``. ``reference`` may also be an index into ``inputs``, which is
        the way to name an image in memory. ``target`` and ``at`` take a `~astropy.coordinates.SkyCoord`, and
        ``target`` a dict of names too. ``catalog`` and ``positions`` take a `~astropy.table.Table`.

    Returns
    -------
    Run
        The tables of the run folder.

    Raises
    ------
    NN2Error
        If nothing could be done. Work that failed while the rest went on is listed in `Run.failures`.
    """
    index = settings.pop("reference") if isinstance(settings.get("reference"), Integral) else None
    given = as_list(inputs)
    settings, tables = split_tables(settings)
    refuse_output_as_input(given, output)
    with open_context(Path(output), settings_of(config, settings), progress, client) as context:
        from nn2.api.driving import drive_run
        from nn2.api.results import open_run

        context = with_tables(context, tables)
        paths = input_paths(given, context)
        drive_run(paths, context if index is None else _with_reference(context, paths, index))
        return open_run(Path(output))


def measure_at(
    folder: str | PathLike[str], *, client: Any = None, progress: Progress | None = None, **settings: Any
) -> "Run":
    """Add targets and forced light curves to a finished run, without subtracting again.

    Parameters
    ----------
    folder
        The run folder.
    client, progress
        As for `run`.
    **settings
        ``target``, ``at`` (RA and Dec in degrees), ``at_pixel`` (0-based x and y), ``positions``, ``jobs`` and
        ``scheduler``, as for `run`. The others stay the run's.

    Returns
    -------
    Run
        With the new rows in its tables.
    """
    plain, tables = split_tables(settings)
    config = settings_of(None, plain)
    if others := sorted(settings.keys() - _MEASURE_SETTINGS):
        raise UsageError(f"{', '.join(others)}: measuring keeps the settings of the run. Change them with nn2.run.")
    # A few positions take less time than starting workers does.
    if config.jobs is None and config.positions is None and not tables:
        config = config.model_copy(update={"jobs": 1})
    with open_context(Path(folder), config, progress, client, create=False) as context:
        from nn2.api.driving import drive_measure
        from nn2.api.results import open_run

        drive_measure(with_tables(context, tables).config, context)
        return open_run(Path(folder))


def refuse_output_as_input(given: Iterable[Any], output: str | PathLike[str]) -> None:
    if any(isinstance(each, str | PathLike) and realpath(each) == realpath(output) for each in given):
        raise UsageError(f"{output}: is also an input, so its results would be read as frames. Choose another folder.")


def as_list(inputs: str | PathLike[str] | Iterable[Any]) -> list[Any]:
    single = isinstance(inputs, str | PathLike) or (isinstance(inputs, np.ndarray) and inputs.ndim <= 2)
    given = [inputs] if single or not isinstance(inputs, Iterable) else list(inputs)
    return [match for each in given for match in _expanded(each)]


def _expanded(given: Any) -> list[Any]:
    """The files that a glob matches. One that matches nothing is left for the reader to refuse by name."""
    if not isinstance(given, str | PathLike) or lexists(given):
        return [given]
    return sorted(glob.glob(fspath(given), recursive=True)) or [given]  # noqa: PTH207 - Path.glob takes no absolute one


def input_paths(inputs: str | PathLike[str] | Iterable[Any], context: Context, after: Iterable[str] = ()) -> list[Path]:
    """Images in memory are saved in the run folder, with numbers that follow those of the files in ``after``."""
    from nn2.output.frames import write_frame
    from nn2.read.images.arrays import frame_from_array

    paths = []
    taken = [int(match[1]) for path in after if (match := _SAVED_IMAGE.search(path))]
    for number, each in enumerate(as_list(inputs), max(taken, default=0) + 1):
        if isinstance(each, str | PathLike):
            paths.append(Path(each))
        else:
            frame = frame_from_array(each, f"image {number}")
            paths.append(context.folder.write(f"inputs/image{number:04d}.fits", partial(write_frame, frame)))
    return paths


def _with_reference(context: Context, paths: list[Path], index: int) -> Context:
    if not -len(paths) <= index < len(paths):
        raise UsageError(f"reference = {index} is not one of the {len(paths)} inputs, which count from 0.")
    if paths[index].is_dir():
        raise UsageError(f"reference = {index} is the folder {paths[index]}. Give the path of one of its frames.")
    return replace(context, config=context.config.model_copy(update={"reference": paths[index]}))
