"""Light curves from all pairs of a field's images, with no single template.

Only the names in ``__all__`` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nn2.api.nightly import add, mark
    from nn2.api.results import Run, open_run
    from nn2.api.run import measure_at, run
    from nn2.api.solve import solve
    from nn2.api.subtract import subtract
    from nn2.config import Config
    from nn2.errors import NN2Error
    from nn2.output.difference import Subtraction

__version__ = "0.8.0"
__all__ = [
    "Config",
    "NN2Error",
    "Run",
    "Subtraction",
    "add",
    "mark",
    "measure_at",
    "open_run",
    "run",
    "solve",
    "subtract",
]

# Imported when first used, so that `nn2 --help` does not wait for numba and astropy.
_HOMES = {
    "Config": "config",
    "NN2Error": "errors",
    "Run": "api.results",
    "Subtraction": "output.difference",
    "add": "api.nightly",
    "mark": "api.nightly",
    "measure_at": "api.run",
    "open_run": "api.results",
    "run": "api.run",
    "solve": "api.solve",
    "subtract": "api.subtract",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nn2' has no attribute {name!r}")
    return getattr(import_module(f"nn2.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
