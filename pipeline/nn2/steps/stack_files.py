"""The deep stacks, as the files of ``stacks/``."""

from dataclasses import dataclass
from functools import partial

from nn2.engine.context import Context
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.products import Store
from nn2.model.reduction import FluxScale, Reduction, SeriesHandle
from nn2.output.stacks import write_stack
from nn2.steps.sky import ConstantSky, StackRecipe
from nn2.steps.versions import STACKS

STACKS_FOLDER = "stacks"
_STACKS_PER_TASK = 1


@dataclass(frozen=True)
class _Wanted:
    recipe: StackRecipe
    scale: FluxScale
    wcs: str | None
    version: str = STACKS.key()


def stack_file(handle: SeriesHandle, reduction: Reduction) -> str:
    """Its path in the run folder. Only bands that a file system could confuse get the digits of their folders."""
    slugs = [each.folder.rpartition("/")[2] for each in reduction.series if each.patch.name == handle.patch.name]
    own = handle.folder.rpartition("/")[2]
    band = own.rpartition("-")[0]
    is_unique = sum(slug.rpartition("-")[0].casefold() == band.casefold() for slug in slugs) == 1
    return f"{STACKS_FOLDER}/{handle.patch.name}_{band if is_unique else own}.fits"


def write_stacks(reduction: Reduction, sky: ConstantSky, context: Context) -> None:
    """Write those that have changed."""
    wanted = {}
    for recipe in sky.recipes:
        handle = recipe.handle
        wcs = reduction.fields[handle.field].grid.wcs
        wanted[stack_file(handle, reduction)] = _Wanted(recipe, reduction.scale_of(handle), wcs)
    context.cache.write_files("Writing stacks", STACKS_FOLDER, _write, wanted, _STACKS_PER_TASK)


def _write(files: OutputFiles, wanted: dict[str, _Wanted]) -> None:
    for name, each in wanted.items():
        stack = each.recipe.take(Store(files.root))
        files.write(name, partial(write_stack, stack=stack, handle=each.recipe.handle, scale=each.scale, wcs=each.wcs))
