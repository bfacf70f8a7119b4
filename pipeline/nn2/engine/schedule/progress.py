"""How a run tells someone what it is doing. Warnings go through `logging` instead."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Protocol

_PER_CENT = 100


class Progress(Protocol):
    """Follows a run, one stage at a time."""

    def plan(self, line: str) -> None:
        """Show one line about the work ahead."""

    def start(self, label: str, total: int) -> None:
        """Begin a stage of ``total`` tasks."""

    def advance(self) -> None:
        """Count one task as done. The last one ends the stage."""


class Silent:
    """Shows nothing."""

    def plan(self, line: str) -> None:
        pass

    def start(self, label: str, total: int) -> None:
        pass

    def advance(self) -> None:
        pass


class Shares:
    """Shows the stages of many tiles as one, which counts to a hundred.

    Parameters
    ----------
    whole, label
        Where it is shown, and as what.
    costs
        Of the stages that each tile goes through, by their labels and in order.
    """

    def __init__(self, whole: Progress, label: str, costs: Mapping[str, float]) -> None:
        self._whole, self._label = whole, label
        self._costs = {name: cost / sum(costs.values()) for name, cost in costs.items()}
        self._done, self._shown, self._has_started = 0.0, 0, False

    def of_tile(self, share: float) -> "TileProgress":
        """For a tile that has this share of the work."""
        return TileProgress(self, {name: share * cost for name, cost in self._costs.items()})

    def plan(self, line: str) -> None:
        self._whole.plan(line)

    def start(self) -> None:
        """Nothing is shown before the first task, so a run that has all its products shows nothing."""
        if not self._has_started:
            self._has_started = True
            self._whole.start(self._label, _PER_CENT)

    def add(self, share: float) -> None:
        self._done += share
        self._show(min(int(_PER_CENT * self._done), _PER_CENT - 1))

    def finish(self) -> None:
        self._show(_PER_CENT)

    def _show(self, count: int) -> None:
        while self._has_started and self._shown < count:
            self._shown += 1
            self._whole.advance()


class TileProgress:
    """The `Progress` of one tile among `Shares`. A stage that it has passed over counts as done."""

    def __init__(self, shares: Shares, left: dict[str, float]) -> None:
        self._shares, self._left, self._of_task = shares, left, 0.0

    def plan(self, line: str) -> None:
        self._shares.plan(line)

    def start(self, label: str, total: int) -> None:
        self._shares.start()
        if label in self._left:
            passed = list(takewhile(lambda name: name != label, self._left))
            self._shares.add(sum(self._left.pop(name) for name in passed))
        self._of_task = self._left.pop(label, 0.0) / total

    def advance(self) -> None:
        self._shares.add(self._of_task)

    def finish(self) -> None:
        self._shares.add(sum(self._left.values()))
