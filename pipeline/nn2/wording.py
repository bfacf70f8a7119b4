"""Names and numbers as messages give them."""

from collections.abc import Sequence


def counted(number: int, noun: str) -> str:
    """Such as "1 frame" and "2,016 pairs"."""
    return f"{number:,} {noun}" + "s" * (number != 1)


def list_names(names: Sequence[str], most: int = 4) -> str:
    """A few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def printable(text: str) -> str:
    """Spell out control characters and stray bytes, so that a name or header cannot steer a terminal or a table."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
