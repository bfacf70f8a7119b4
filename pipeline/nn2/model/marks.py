"""A person's verdict on a source, and the names by which that is given."""

from dataclasses import dataclass

REAL, BOGUS, NO_MARK = "real", "bogus", ""


def label_text(label: int) -> str:
    """How the outputs name a rejected detection; empty for 0, which is no label."""
    return f"R{label}" if label else ""


@dataclass(frozen=True)
class Marking:
    """One mark that is asked for. The source is named by its id, by its label, or else by its position."""

    mark: str
    """`NO_MARK` takes one away."""
    origin: str
    """The option, or the file and the line, for messages."""
    id: int = 0
    label: int = 0
    sky: tuple[float, float] | None = None
    """RA and Dec in degrees."""
    pixel: tuple[float, float] | None = None
    field: int = 1
    """Of ``pixel``, from 1."""

    @property
    def name(self) -> str:
        return str(self.id) if self.id else label_text(self.label)
