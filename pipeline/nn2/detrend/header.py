"""A chip's header, asked by the lists of card names that a camera's description gives."""

from collections.abc import Iterable

from nn2.read.fits.cards import parse_cards


class ChipHeader:
    """A card that is empty or malformed counts as missing."""

    def __init__(self, text: str) -> None:
        self._cards = parse_cards(text)
        self.names = dict.fromkeys(name for name in self._cards.values if self._cards.text(name)).keys()
        self.history = "\n".join(line for line in self._cards.commentary if line.startswith("HISTORY"))

    def first(self, names: Iterable[str]) -> str | None:
        """The first of the names that the header has."""
        return next((name for name in names if name in self.names), None)

    def text(self, *names: str) -> str | None:
        return next(filter(None, map(self._cards.text, names)), None)

    def number(self, *names: str) -> float | None:
        return next((value for value in map(self._cards.number, names) if value is not None), None)

    def positive(self, *names: str) -> float | None:
        """Like `number`, for quantities where zero or less means unknown."""
        return next((value for value in map(self._cards.number, names) if value and value > 0), None)
