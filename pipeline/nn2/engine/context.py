"""What every step of a run works with."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nn2.config import Config
from nn2.engine.cache import Cache
from nn2.engine.problems import Problems
from nn2.engine.schedule.progress import Progress, Silent
from nn2.engine.schedule.runner import Runner
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store

log = logging.getLogger(__name__)

_TASKS = ("nn2.pipeline",)
"""Workers get these imported while the main process does the same, and reads the headers."""


@dataclass(frozen=True)
class Context:
    """An open run. It stays in the main process: tasks take ``store`` or ``folder.files``."""

    config: Config
    folder: RunFolder
    store: Store
    runner: Runner
    progress: Progress
    cache: Cache
    problems: Problems
    earlier_files: tuple[Path, ...] = ()
    """For `nn2 add`, the files of the last run. Their frames stay in the run even if they are gone."""

    def afresh(self) -> "Context":
        """The same run, with no problem recorded yet."""
        problems = Problems()
        return replace(self, cache=Cache(self.folder, self.runner, problems), problems=problems)

    def announce(self, line: str) -> None:
        """Put a line of the plan before the user, and in the log."""
        log.info("%s", line, extra={"shown": True})
        self.progress.plan(line)


@contextlib.contextmanager
def open_context(
    output: Path, config: Config, progress: Progress | None = None, client: Any = None, *, create: bool = True
) -> Iterator[Context]:
    """Lock the run folder and start the workers. ``client`` is a `distributed.Client` to use for them."""
    progress = Silent() if progress is None else progress
    scheduler = config.scheduler if client is None else client
    with (
        RunFolder(output, create=create) as folder,
        Runner(config.jobs, scheduler, progress, preload=_TASKS, shared=folder.root) as runner,
    ):
        log.info("settings: %s", config.model_dump_json())
        problems = Problems()
        yield Context(config, folder, folder.store, runner, progress, Cache(folder, runner, problems), problems)
