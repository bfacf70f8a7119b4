"""`nn2.run` and `nn2.measure_at`."""

from collections.abc import Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nn2.configuring import ConfigLike, settings_of
from nn2.output.frames import write_frame
from nn2.read.arrays import frame_from_array
from nn2.runs import Run, open_run
from nn2.schedule.progress import Progress
from nn2.workflow.context import Context, open_context
from nn2.workflow.pipeline import measure_more, run_pipeline


def run(
    inputs: str | PathLike[str] | Iterable[Any],
    output: str | PathLike[str],
    config: ConfigLike = None,
    *,
    client: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """Reduce images to light curves. The same call again resumes, or adds what is new.

    Parameters
    ----------
    inputs
        A file or folder, or a sequence of files, folders, arrays and `~astropy.nddata.NDData`. Images in memory are
        saved under ``inputs/`` in the run folder, where the workers find them.
    output
        The run folder.
    config
        A `Config`, or a TOML file of settings.
    client
        A `distributed.Client` to run the tasks on.
    progress
        Receives the plan and the progress of each stage.
    **settings
        Fields of `Config`, which override ``config``.

    Raises
    ------
    NN2Error
        If nothing could be done. Work that failed while the rest went on is listed in `Run.failures`.
    """
    with open_context(Path(output), settings_of(config, settings), progress, client) as context:
        run_pipeline(input_paths(inputs, context), context)
    return open_run(Path(output))


def measure_at(
    folder: str | PathLike[str], *, client: Any = None, progress: Progress | None = None, **settings: Any
) -> Run:
    """Add forced light curves to a finished run. The settings are ``at``, ``at_pixel``, ``positions`` and ``jobs``."""
    # A few positions take less time than starting workers does.
    config = settings_of(None, settings)
    if config.jobs is None and config.positions is None:
        config = config.model_copy(update={"jobs": 1})
    with open_context(Path(folder), config, progress, client, create=False) as context:
        measure_more(config, context)
    return open_run(Path(folder))


def input_paths(inputs: str | PathLike[str] | Iterable[Any], context: Context) -> list[Path]:
    single = isinstance(inputs, str | PathLike) or (isinstance(inputs, np.ndarray) and inputs.ndim == 2)
    paths = []
    for number, each in enumerate([inputs] if single or not isinstance(inputs, Iterable) else inputs, 1):
        if isinstance(each, str | PathLike):
            paths.append(Path(each))
        else:
            frame = frame_from_array(each, f"image {number}")
            paths.append(context.folder.write(f"inputs/image{number:04d}.fits", partial(write_frame, frame)))
    return paths
