from nn2.cli import options
from nn2.errors import UsageError


def command(
    folder: options.RunFolder,
    target: options.Target = None,
    at: options.At = None,
    at_pixel: options.AtPixel = None,
    positions: options.Positions = None,
    jobs: options.Jobs = None,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
) -> None:
    """Add light curves at given positions to a finished run, without subtracting again.

    \b
    Example:
      nn2 measure out --at 14.26329,-37.03989 --at-pixel 120,88.5
    """
    if not (target or at or at_pixel or positions):
        raise UsageError("Say where to measure, with --target, --at, --at-pixel or --positions.")

    from nn2.api.run import measure_at
    from nn2.api.summarised import only_summarised
    from nn2.cli.summary import conclude
    from nn2.cli.terminal import Terminal

    with Terminal(quiet=quiet, verbose=verbose) as terminal, only_summarised():
        result = measure_at(
            folder, progress=terminal, target=target, at=at, at_pixel=at_pixel, positions=positions, jobs=jobs
        )
    conclude(result, folder, quiet, only_forced=True)
