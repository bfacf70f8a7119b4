"""The one collector of what goes wrong in a run: inputs left out, epochs dropped, and work that failed."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

from nn2.engine.schedule.runner import Failure
from nn2.errors import NN2Error
from nn2.model.field import InputRecord
from nn2.wording import list_names

if TYPE_CHECKING:  # astropy is loaded only once the workers have started
    from nn2.read.inputs import FrameFile

log = logging.getLogger(__name__)

MOST_WARNINGS_OF_A_CAUSE = 5
"""More frames that are left out for one cause would push all else off the screen."""


class Problems:
    """Collects them as the stages go by, and tells the user."""

    def __init__(self) -> None:
        self.left_out: list[InputRecord] = []
        """The frames that go into no epoch."""
        self.failures: list[str] = []
        """Work that failed for a reason other than bad input. The run goes on, and ends with status 1."""
        self.epoch_causes: dict[str, str] = {}
        """By identifier, why an epoch left a series."""
        self.crashed_series: set[str] = set()
        self.refused_series: dict[str, Failure] = {}
        """Like those, by their folders: the series whose pixels allow no fit."""
        self._refused: list[InputRecord] = []
        self._causes: Counter[str] = Counter()
        self._alone: dict[str, list[str]] = defaultdict(list)
        self._notes_shown: set[str] = set()

    def set_aside(self, file: "FrameFile", reason: str) -> None:
        """Record a frame that has another use, such as a flat."""
        self.left_out.append(record_of(file, None, reason))

    def refuse(self, record: InputRecord) -> None:
        """Record a frame that cannot be used, and say so. Of many with one cause, only the log names all."""
        cause = _pattern(record.reason)
        self._causes[cause] += 1
        level = logging.WARNING if self._causes[cause] <= MOST_WARNINGS_OF_A_CAUSE else logging.INFO
        log.log(level, "%s: %s. It is left out; see epochs.ecsv.", record.name, record.reason.rstrip("."))
        if self._causes[cause] == MOST_WARNINGS_OF_A_CAUSE + 1:
            log.warning("%s and any more with that cause are left out too; nn2.log names them all.", record.name)
        self.left_out.append(record)
        self._refused.append(record)

    def refuse_file(self, file: "FrameFile", why: str | Failure) -> None:
        """Like `refuse`. A task that crashed also counts as a failure of the run."""
        if isinstance(why, Failure) and why.kind == "crash":
            why = f"nn2 failed on it ({why.message}); nn2.log has the details"
            self.failures.append(f"{file.name}: {why}")
        self.refuse(record_of(file, None, why.message if isinstance(why, Failure) else why))

    def leave_alone(self, file: "FrameFile") -> None:
        """Record a good frame that has nothing to be subtracted from."""
        reason = f"no other epoch in band {file.meta.band} covers its part of the sky"
        self._alone[file.meta.band].append(file.name)
        self.set_aside(file, reason)

    def show_lone_frames(self) -> None:
        """Name the frames of `leave_alone`, in one line for each band."""
        for band, names in sorted(self._alone.items()):
            log.warning("Left out, since no other epoch in band %s covers their sky: %s.", band, list_names(names))

    def fail(self, work: str, failure: Failure) -> None:
        """Record work that failed and is not one frame's, such as a patch's."""
        message = f"{work} failed: {failure.message}"
        if message not in self.failures:
            self.failures.append(message)
            log.warning("%s. The run goes on without it; see nn2.log.", message.rstrip("."))

    def show_notes(self, notes: Iterable[tuple[str, tuple[str, ...]]]) -> None:
        """Show each new note once, with the frames that have it. ``notes`` pairs a name with its notes."""
        names: dict[str, list[str]] = defaultdict(list)
        for name, each in notes:
            for note in each:
                if note not in self._notes_shown:
                    names[note].append(name)
        self._notes_shown.update(names)
        for same in _alike(names):
            frames = list(dict.fromkeys(name for note in same for name in names[note]))
            likewise = "likewise " * (len(same) > 1)
            others = f" (and {likewise}{len(frames) - 1} more)" * (len(frames) > 1)
            log.warning("%s%s: %s", frames[0], others, same[0])
            for note in same[1:]:
                log.info("%s: %s", ", ".join(names[note]), note)

    def too_few_epochs(self, situation: str) -> NN2Error:
        """The error that ends a run with nothing to subtract, naming the commonest cause."""
        message = f"Nothing to subtract: that takes two usable epochs of one field in one band, and {situation}."
        if not self._refused:
            return NN2Error(message)
        pattern, count = self._causes.most_common(1)[0]
        example = next(record for record in self._refused if _pattern(record.reason) == pattern)
        share = f"{count} of the {len(self._refused)} left out, such as " * (len(self._refused) > 1)
        return NN2Error(f"{message} Commonest cause ({share}{example.name}): {example.reason}")


def record_of(file: "FrameFile", epoch: str | None, reason: str = "") -> InputRecord:
    """The row of one frame in the table of inputs."""
    return InputRecord(file.name, file.path, file.meta.mjd, file.meta.band, epoch, reason, file.meta.camera_name)


def _pattern(text: str) -> str:
    """Messages that differ only in their numbers say the same."""
    return re.sub(r"[-+]?\d[\d.]*", "#", text)


def _alike(texts: Iterable[str]) -> list[list[str]]:
    groups = defaultdict(list)
    for text in texts:
        groups[_pattern(text)].append(text)
    return list(groups.values())
