"""A step of the pipeline, and the jobs that make its products."""

from collections.abc import Callable
from dataclasses import dataclass

from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store


@dataclass(eq=False)
class Step:
    """One kind of stored product, and the version of the code that makes it."""

    name: str
    """As ``run.json`` lists it."""
    label: str
    """As the progress bar shows it."""
    follows: "Step | None"
    version: int
    change: str = ""
    """What this version does better than the one before. A user whose products are made again reads it."""
    cost: float = 0
    """Per cent of the time of a survey, for the progress bar."""

    @property
    def versions(self) -> dict[str, int]:
        """Of this step and of all before it."""
        earlier = {} if self.follows is None else self.follows.versions
        return earlier | {self.name: self.version}

    def key(self, *inputs: object) -> str:
        """The key of a product made from these inputs. It changes with the version of any step up to this one."""
        return make_key(self.versions, inputs)


@dataclass(frozen=True)
class Flow:
    """Steps that each tile goes through without waiting for the other tiles."""

    label: str
    """As the progress bar shows it, if there are several tiles."""
    steps: tuple[Step, ...]

    @property
    def costs(self) -> dict[str, float]:
        return {step.label: step.cost for step in self.steps}


@dataclass(frozen=True, kw_only=True)
class Job:
    """How to make one product."""

    product: str
    """Its name in the store."""
    key: str
    """From `Step.key`."""
    subject: str
    """What it is of, for a message about its failure."""
    make: Callable[[Store], object]
    """A top-level function, with all arguments but the store bound by name. It runs on a worker."""
