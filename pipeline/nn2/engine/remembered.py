"""Small results that the main process works out, kept from one run to the next."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from nn2 import __version__
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store


@dataclass(frozen=True)
class _Numbers:
    by_key: dict[str, tuple[float, ...]]


class Remembered:
    """They are too many and too quick for a product each. Another release works them out again."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, f"remembered/{name}"
        has_any = store.key_of(self._name) is not None
        self._before = store.load(self._name, _Numbers, keep=False).by_key if has_any else {}
        self._asked: dict[str, tuple[float, ...]] = {}

    def numbers(self, inputs: object, compute: Callable[[], Iterable[float]]) -> tuple[float, ...]:
        """What ``compute`` gives. ``inputs`` must hold all that it depends on."""
        key = make_key(__version__, inputs)
        self._asked[key] = self._before[key] if key in self._before else tuple(map(float, compute()))
        return self._asked[key]

    def save(self) -> None:
        """Keep those that were asked for, and no others."""
        if self._asked.keys() != self._before.keys():
            self._store.save(self._name, make_key(sorted(self._asked)), _Numbers(self._asked))
