"""`nn2.add` and `nn2.mark`: what is done to a run folder night after night."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nn2.api.run import as_list, input_paths, refuse_output_as_input
from nn2.api.settings import settings_of
from nn2.config import Config
from nn2.engine.context import open_context
from nn2.engine.schedule.progress import Progress
from nn2.errors import UsageError
from nn2.read.tables.marks import Names, parse_markings, read_markings

if TYPE_CHECKING:
    from nn2.api.results import Run


def add(
    folder: str | PathLike[str],
    inputs: str | PathLike[str] | Iterable[Any] = (),
    *,
    client: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> "Run":
    """Add frames to a run, which keeps its own frames, settings, catalogue, manifest and targets.

    Parameters
    ----------
    folder
        The run folder.
    inputs
        As for `run`. Frames that the run has already do no harm. With none, the run is brought up to date.
    client, progress
        As for `run`.
    **settings
        ``jobs`` and ``scheduler``, as for `run`. The others stay the run's.

    Returns
    -------
    Run
        `Run.new` has what the new frames brought.

    Raises
    ------
    NN2Error
        If files of earlier nights are gone, and their frames must be reduced again. It names them.
    """
    config, given = settings_of(None, settings), as_list(inputs)
    if others := sorted(settings.keys() - {"jobs", "scheduler"}):
        raise UsageError(f"{', '.join(others)}: adding frames keeps the settings of the run. Change them with nn2.run.")
    refuse_output_as_input(given, folder)
    with open_context(Path(folder), config, progress, client, create=False) as context:
        from nn2.api.driving import drive_add, require_a_run
        from nn2.api.results import open_run

        require_a_run(context)
        drive_add(input_paths(given, context, after=context.folder.record["files"]), context)
        return open_run(Path(folder))


def mark(
    folder: str | PathLike[str],
    *,
    real: Names = (),
    bogus: Names = (),
    clear: Names = (),
    file: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> "Run":
    """Mark sources as real or bogus. A mark stays with its source through new nights and a new reference.

    Parameters
    ----------
    folder
        The run folder.
    real, bogus, clear
        Ids of candidates, such as 7, and labels of rejected detections, such as "R17": one, or a list. A rejected
        detection that is marked real gets a light curve. ``clear`` takes marks away.
    file
        A table with the column ``mark``, such as the ``marks.csv`` that the report saves.
    progress
        As for `run`.

    Returns
    -------
    Run
        With the marks in `Run.candidates`, `Run.rejected` and `Run.new`.

    Raises
    ------
    NN2Error
        If a name is unknown, or a source is given two marks. No mark is set then.
    """
    markings = [*parse_markings(real, "real"), *parse_markings(bogus, "bogus"), *parse_markings(clear, "clear")]
    if file is not None:
        markings += read_markings(Path(file))
    with open_context(Path(folder), Config(jobs=1), progress, create=False) as context:
        from nn2.api.driving import drive_mark
        from nn2.api.results import open_run

        drive_mark(markings, context)
        return open_run(Path(folder))
