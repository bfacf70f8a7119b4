"""Which frame is which from run to run, whatever it is called and wherever it lies."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

_TIME_DECIMALS = 6
"""Of an MJD: a tenth of a second."""


@dataclass(frozen=True)
class KnownFrame:
    """An input, as it was last seen."""

    name: str
    path: str
    mjd: float | None
    content: str = ""
    """A hash of its file and its place in that. Formats 1 to 4 kept none."""
    batch: int = 0
    """Counts, from 1, the runs that subtracted frames which none had before. 0 if it was never subtracted."""
    is_used: bool = False
    """The present results rest on it."""

    @property
    def file_name(self) -> str:
        """Without the folders that tell it from others of its name: those come and go with the other inputs."""
        return PurePosixPath(self.name).name


def match_frames(known: Sequence[KnownFrame], today: Sequence[KnownFrame]) -> dict[int, int]:
    """From the index of each of today's frames that was seen before to its index in ``known``."""
    matches: dict[int, int] = {}
    for alias, is_proof in _ALIASES:
        taken = set(matches.values())
        earlier = {n: alias(each) for n, each in enumerate(known) if n not in taken and (is_proof or not each.content)}
        present = {n: alias(each) for n, each in enumerate(today) if n not in matches}
        old, new = _by_unique_value(earlier), _by_unique_value(present)
        matches |= {new[value]: old[value] for value in new.keys() & old.keys()}
    return matches


def with_frames(
    known: Sequence[KnownFrame], today: Sequence[KnownFrame], subtracted: set[str]
) -> tuple[tuple[KnownFrame, ...], dict[str, int]]:
    """All frames ever seen, each at the index that it had; and that index for each of today's names.

    Those that are ``subtracted`` for the first time, by name, are the next batch.
    """
    matches = match_frames(known, today)
    next_batch = max((frame.batch for frame in known), default=0) + 1
    frames = [replace(frame, is_used=False) for frame in known]
    indices = {}
    for n, frame in enumerate(today):
        if n not in matches:
            matches[n] = len(frames)
            frames.append(frame)
        index = indices[frame.name] = matches[n]
        batch = frames[index].batch or (next_batch if frame.name in subtracted else 0)
        frames[index] = replace(frame, batch=batch)
    return tuple(frames), indices


def _exposure(frame: KnownFrame) -> Hashable:
    """It outlasts an edit of the header."""
    return None if frame.mjd is None else (frame.file_name, round(frame.mjd, _TIME_DECIMALS))


_ALIASES: tuple[tuple[Callable[[KnownFrame], Hashable], bool], ...] = (
    (lambda frame: frame.content or None, True),
    (_exposure, True),
    (lambda frame: (frame.path, frame.file_name), False),
    (lambda frame: frame.name, False),
    (lambda frame: frame.file_name, False),
)
"""In order of trust. Those that prove nothing serve only for frames whose content is not known."""


def _by_unique_value(values: dict[int, Hashable]) -> dict[Hashable, int]:
    counts = Counter(values.values())
    return {value: index for index, value in values.items() if value is not None and counts[value] == 1}
