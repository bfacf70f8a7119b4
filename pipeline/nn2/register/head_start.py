"""Work that can be done side by side before the frames are sorted into fields. The headers tell what is needed.

Each piece is just what the sorting would compute. So a wrong guess costs time, and never changes a result.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from nn2.register.astrometry import SkyStars
from nn2.register.comparisons import Comparison, Pair
from nn2.register.field import found_field
from nn2.register.groups import Group, find_groups
from nn2.register.observations import Observations
from nn2.register.registration import Registration


@dataclass(frozen=True)
class FoundedField:
    """A field, and all that defines the group that it was founded on."""

    field: Registration
    names: tuple[str, ...]
    anchors: tuple[str, ...]
    linked: tuple[Pair, ...]

    def is_of(self, group: Group) -> bool:
        return (self.names, self.anchors, self.linked) == _definition(group)


@dataclass(frozen=True)
class HeadStart:
    """What has been computed ahead."""

    comparisons: Mapping[Pair, Comparison] = field(default_factory=dict)
    founded: Sequence[FoundedField] = ()

    def field_of(self, group: Group) -> Registration | None:
        return next((each.field for each in self.founded if each.is_of(group)), None)


def found_ahead(
    seen: Observations,
    comparisons: Mapping[Pair, Comparison],
    catalog: SkyStars | None,
    reference: str | None,
    former: Collection[str],
) -> FoundedField:
    """The field of the largest group among the frames of one part of the sky. The arguments are as in `found_field`."""
    group = find_groups(seen.frames, seen, comparisons)[0]
    return FoundedField(found_field(group, seen, catalog, reference, former), *_definition(group))


def _definition(group: Group) -> tuple[tuple[str, ...], tuple[str, ...], tuple[Pair, ...]]:
    return tuple(group.names), tuple(group.anchors), tuple((link.first, link.second) for link in group.links)
