"""Imports follow the flow of the data, as docs/developing.md lays it out."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import nn2
import nn2_kernels

DATA = ["errors", "wording", "config", "numerics", "model"]
STAGES = ["detrend", "characterise", "register", "warp", "psf", "foreign", "subtraction", "detect", "photometry"]
STAGES += ["vet", "calibrate", "identify", "checks", "sky", "classify"]
SURFACE = ["api", "validation", "cli", "__init__", "__main__"]
ORDER = [*DATA, "solver", "read", *STAGES, "engine", "output", "steps", "pipeline", *SURFACE]


def layer_of(module):
    return module.split(".")[0]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_layers_import_only_earlier_ones():
    root, against = Path(nn2.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = layer_of(".".join(path.relative_to(root).with_suffix("").parts))
        used = {layer_of(name.removeprefix("nn2.")) for name in imported(path) if name.startswith("nn2.")}
        against += [(str(path.relative_to(root)), name) for name in used if ORDER.index(name) > ORDER.index(layer)]
    assert against == []


def test_kernels_import_nothing_from_the_pipeline():
    names = {name.split(".")[0] for path in Path(nn2_kernels.__file__).parent.glob("*.py") for name in imported(path)}
    assert "numba" in names
    assert "nn2" not in names


def test_every_folder_of_code_is_a_package_that_the_build_finds():
    folders = {path.parent for path in Path(nn2.__file__).parent.rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


def test_help_loads_no_heavy_library():
    script = "import sys, nn2.cli.app; print(*{'numpy', 'numba', 'astropy', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_public_names_exist():
    assert all(callable(getattr(nn2, name)) for name in nn2.__all__)


@pytest.mark.parametrize("name", ["run", "add", "mark", "measure_at", "open_run", "solve", "subtract"])
def test_public_functions_document_every_parameter_and_their_result(name):
    function = getattr(nn2, name)
    described = function.__doc__.partition("Parameters")[2]
    assert [word for word in inspect.signature(function).parameters if word not in described] == []
    assert "Returns" in described
