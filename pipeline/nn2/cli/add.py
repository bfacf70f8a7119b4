from pathlib import Path
from typing import Annotated

from typer import Argument

from nn2.cli import options


def command(
    folder: options.RunFolder,
    inputs: Annotated[list[Path] | None, Argument(metavar="INPUT...", help="FITS files, or folders of them.")] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
) -> None:
    """Add frames to a run, which keeps its own frames, settings, catalogue and targets, and say what is new.

    \b
    Example:
      nn2 add out tonight/
    """
    from nn2.api.nightly import add
    from nn2.api.summarised import only_summarised
    from nn2.cli.terminal import Terminal
    from nn2.engine.schedule.resources import tune_process

    tune_process()
    with Terminal(quiet=quiet, verbose=verbose) as terminal, only_summarised():
        result = add(folder, inputs or (), progress=terminal, jobs=jobs, scheduler=scheduler)
    from nn2.cli.summary import conclude

    conclude(result, folder, quiet)
