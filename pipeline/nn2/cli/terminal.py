"""A run as the terminal shows it: the plan, bars for the stage and the whole, and warnings, all on standard error."""

import logging
import time
from typing import Self

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from nn2.cli.whole_run import WholeRun
from nn2.wording import printable

PLAIN_INTERVAL_S = 30.0
"""Between the lines of a long stage when the output is not a terminal: enough to see that a batch job lives."""

_LABEL_WIDTH = 24


class Terminal(logging.Handler):
    """A `nn2.engine.schedule.progress.Progress` that, inside ``with``, also shows the package's warnings.

    ``quiet`` leaves only the warnings; ``verbose`` adds every line of the log.
    """

    def __init__(self, *, quiet: bool = False, verbose: bool = False, console: Console | None = None) -> None:
        super().__init__(logging.INFO if verbose and not quiet else logging.WARNING)
        self._quiet = quiet
        self._console = console or Console(stderr=True)
        self._bar: bars.Progress | None = None
        self._label, self._done, self._total = "", 0, 0
        self._started = self._last_line = 0.0
        self._whole = WholeRun()

    def __enter__(self) -> Self:
        logger = logging.getLogger("nn2")
        self._level_before = logger.level
        logger.setLevel(min(logger.getEffectiveLevel(), self.level))
        logger.addHandler(self)
        logging.captureWarnings(True)  # the libraries' warnings mean nothing to a user; the log file has them
        return self

    def __exit__(self, *exception: object) -> None:
        self._remove_bar()
        logging.captureWarnings(False)
        logging.getLogger("nn2").removeHandler(self)
        logging.getLogger("nn2").setLevel(self._level_before)

    def plan(self, line: str) -> None:
        if not self._quiet:
            self._print(line)

    def start(self, label: str, total: int) -> None:
        self._remove_bar()
        self._label, self._done, self._total = label, 0, total
        self._started = self._last_line = time.monotonic()
        self._whole.start(label, self._started)
        if self._console.is_interactive and not self._quiet:
            self._bar = _new_bar(self._console)
            self._bar.add_task(printable(label).ljust(_LABEL_WIDTH), total=total, count=f"0/{total}", left="")
            self._bar.add_task("The whole run".ljust(_LABEL_WIDTH), total=1, count="", left="", visible=False)
            self._show_whole(self._bar, self._started)
            self._bar.start()

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        elapsed = now - self._started
        self._whole.reach(self._done / self._total)
        count, left = f"{self._done}/{self._total}", _left(elapsed * (self._total / self._done - 1))
        if self._done == self._total:
            self._remove_bar()
            self.plan(f"{self._label:{_LABEL_WIDTH}} {count} in {_duration(elapsed)}")
        elif self._bar is not None:
            self._bar.update(self._bar.task_ids[0], advance=1, count=count, left=left)
            self._show_whole(self._bar, now)
        elif now - self._last_line >= PLAIN_INTERVAL_S:
            self._last_line = now
            of_whole = f"; {self._whole.share:.0%} of the run, {_left(self._whole.left_s(now))}"
            self.plan(f"{self._label:{_LABEL_WIDTH}} {count}, {left}" + of_whole * self._whole.is_known)

    def _show_whole(self, bar: bars.Progress, now: float) -> None:
        if self._whole.is_known:
            share, left = self._whole.share, _left(self._whole.left_s(now))
            bar.update(bar.task_ids[1], completed=share, count=f"{share:.0%}", left=left, visible=True)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._print(f"warning: {record.getMessage()}", "yellow")
        elif not getattr(record, "shown", False):
            for line in record.getMessage().splitlines():
                self._print(line, "dim")

    def _print(self, line: str, style: str = "") -> None:
        self._console.print(Text(printable(line), style), soft_wrap=True)

    def _remove_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _new_bar(console: Console) -> bars.Progress:
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TextColumn("{task.fields[count]}", justify="right"),
        bars.TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        refresh_per_second=4,
    )


def _left(seconds: float) -> str:
    return f"about {_duration(seconds)} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
