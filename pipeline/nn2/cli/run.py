from typing import Annotated

from typer import Option

from nn2.cli import options


def command(
    inputs: options.Inputs,
    output: options.Output,
    config: options.ConfigFile = None,
    reference: options.Reference = None,
    target: options.Target = None,
    at: options.At = None,
    at_pixel: options.AtPixel = None,
    positions: options.Positions = None,
    catalog: options.Catalog = None,
    zpsys: Annotated[
        str | None, Option(metavar="ab|vega", help="Magnitude system to record. Default: vega for UBVRI, JHK, Gaia.")
    ] = None,
    manifest: options.Manifest = None,
    baseline: Annotated[
        str | None, Option(metavar="RULE", help="Zero level: auto (default), last, mean, none, or MJD ranges A:B,C:")
    ] = None,
    method: options.Method = None,
    stack: options.Stack = None,
    partners: options.Partners = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
) -> None:
    """Find what varies in a field's images, and write its light curves.

    The same command again resumes. `nn2 add` adds frames to the run.

    \b
    Example:
      nn2 run frames/ -o out --target "AT 2015cx=00:57:03.19,-37:02:23.6" --catalog apass
    """
    from nn2.api.run import run
    from nn2.api.summarised import only_summarised
    from nn2.cli.terminal import Terminal
    from nn2.engine.schedule.resources import tune_process

    tune_process()
    with Terminal(quiet=quiet, verbose=verbose) as terminal, only_summarised():
        result = run(
            inputs, output, config, progress=terminal, reference=reference, at=at, at_pixel=at_pixel,
            positions=positions, catalog=catalog, manifest=manifest, baseline=baseline, method=method, stack=stack,
            partners=partners, jobs=jobs, scheduler=scheduler, target=target, zpsys=zpsys,
        )  # fmt: skip
    from nn2.cli.summary import conclude

    conclude(result, output, quiet)
