"""A plan of detrending, in words."""

from collections import defaultdict
from collections.abc import Sequence

from nn2.detrend.geometry import ChipGeometry
from nn2.detrend.recipes import DetrendPlan
from nn2.detrend.setup import read_setup
from nn2.read.inputs import FrameFile
from nn2.wording import counted, list_names

FOR_A_MASTER = "used for a master"
"""In the reason of a calibration frame that has served its purpose."""


def describe_plan(plan: DetrendPlan, files: Sequence[FrameFile]) -> list[str]:
    """Lines that give each master, what is done to each group of science frames, and what goes unused."""
    lines = [
        f"master {recipe.name}: from {list_names([file.name for file in recipe.inputs])}"
        + f"; after {', '.join(recipe.needs)}" * bool(recipe.needs)
        for recipe in plan.recipes
    ]
    alike = defaultdict(list)
    for file in files:
        if file.meta.kind == "science":
            alike["; ".join(filter(None, _steps(file, plan)))].append(file.name)
    lines += [f"{list_names(names)}: {steps or 'used as they are'}" for steps, names in alike.items()]
    return [*lines, *plan.notes, *describe_unused(plan, files)]


def describe_unused(plan: DetrendPlan, files: Sequence[FrameFile]) -> list[str]:
    """One sentence for each kind of calibration frame and each reason why some are not used."""
    alike = defaultdict(list)
    for file in files:
        if file.name in plan.unused:
            alike[file.meta.kind, plan.unused[file.name]].append(file.name)
    return [
        f"{counted(len(names), f'{kind} frame')} not used ({list_names(names)}): {reason}."
        for (kind, reason), names in alike.items()
    ]


def describe_uses(plan: DetrendPlan, files: Sequence[FrameFile]) -> list[tuple[FrameFile, str]]:
    """Each calibration frame, with what becomes of it."""
    fates = {name: f"not used: {reason}" for name, reason in plan.unused.items()}
    fates |= {file.name: f"{FOR_A_MASTER} {recipe.kind}" for recipe in plan.recipes for file in recipe.inputs}
    return [(file, f"a {file.meta.kind} frame, {fates[file.name]}") for file in files if file.meta.kind != "science"]


def _steps(file: FrameFile, plan: DetrendPlan) -> list[str]:
    masters = ", ".join(plan.uses[file.name])
    if file.meta.camera:
        return [f"as {file.meta.camera}" + " (its overscan from the pixels)" * bool(file.unlit_columns), masters]
    setup = read_setup(file, None)
    done = ", ".join(f"{step} ({card})" for step, card in setup.done.items())
    sections = _sections(setup.layout) + " (from the pixels)" * bool(file.unlit_columns)
    return [sections, f"done already: {done}" if done else "", masters]


def _sections(layout: ChipGeometry) -> str:
    if layout.stale:
        return f"{layout.stale} does not fit the pixels, which are taken as trimmed already"
    parts = [f"image {each.data}" + f", overscan {each.overscan}" * layout.has_overscan for each in layout.amplifiers]
    return "" if layout.is_all_image else "; ".join(parts)
