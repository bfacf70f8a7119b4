"""All that the other frames of a field tell about the foreign light and the seams of each."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from nn2.foreign.echoes import Echoing, find_echoes
from nn2.foreign.excess import Binned, Excess, compare
from nn2.foreign.glows import find_glows
from nn2.foreign.light import ForeignLight, without_light
from nn2.foreign.seams import Piece, find_seams, with_one_psf
from nn2.foreign.trails import find_trails
from nn2.model.frame import CleanFrame, FrameSummary
from nn2.numerics.spare_cores import side_by_side
from nn2.warp.batches import DefectBatch
from nn2.warp.chip_defects import Exposure
from nn2.wording import counted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cleaning:
    """What to take out of one frame before it is warped."""

    models: tuple[ForeignLight, ...] = ()
    pieces: tuple[Piece, ...] = ()

    def apply(self, frame: CleanFrame) -> CleanFrame:
        return with_one_psf(without_light(frame, self.models), self.pieces)

    def describe(self, frame: FrameSummary) -> str:
        """All that is taken out of the frame, with what it showed by itself. Empty if it was clean."""
        causes = [model.cause for model in self.models]
        trails = [counted(causes.count("trail"), "trail")] if "trail" in causes else []
        others = [cause for cause in dict.fromkeys(causes) if cause != "trail"]
        jumps = ["steps of the sky"] * frame.had_sky_steps + ["a jump of the PSF"] * bool(self.pieces)
        return ", ".join(trails + others + jumps)


def learn_cleanings(
    batch: DefectBatch,
    exposures: Mapping[str, Exposure],
    forerunners: Sequence[Sequence[Callable[[], CleanFrame]]],
) -> list[Cleaning]:
    """Find the trails, glows, echoes and seams of some frames of one chip.

    Parameters
    ----------
    batch
        Names those frames, and the partners of each.
    exposures
        All of them, by their identifiers.
    forerunners
        For each member, the exposures that the chip took just before it, latest first.

    Returns
    -------
    list of Cleaning
        One for each member. That of a frame without partners is empty.
    """

    @cache
    def binned(identifier: str) -> Binned:
        return Binned.of(exposures[identifier].load(), exposures[identifier].placement)

    def examine(n: int) -> tuple[Excess | None, list[ForeignLight], list[Piece]]:
        own, partners = binned(batch.members[n]), [binned(each) for each in batch.partners[n]]
        excess = compare(own, partners) if partners else None
        if excess is None:
            return None, [], []
        trails = find_trails(excess)
        return excess, trails + find_glows(excess, trails), find_seams(own, partners)

    examined = side_by_side(examine, range(len(batch.members)))
    echoing = {
        n: Echoing(excess, [excess.binned.frame, *(load() for load in forerunners[n])], trails)
        for n, (excess, trails, _) in enumerate(examined)
        if excess
    }
    models = dict(zip(echoing, find_echoes(list(echoing.values())) if echoing else [], strict=True))
    cleanings = [Cleaning(tuple(models.get(n, ())), tuple(pieces)) for n, (_, _, pieces) in enumerate(examined)]
    for member, cleaning in zip(batch.members, cleanings, strict=True):
        summary = binned(member).frame.summary
        if found := cleaning.describe(summary):
            log.info("%s: taken out: %s", summary.name, found)
    return cleanings
