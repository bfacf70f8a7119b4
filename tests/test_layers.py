"""Imports follow the flow of the data, as docs/architecture.md lays it out."""

import ast
import subprocess
import sys
from pathlib import Path

import nn2
import nn2_kernels

DATA = ["errors", "flags", "config", "frame", "grid", "survey", "reduction", "polynomial", "statistics", "wording"]
STAGES = ["detrend", "characterise", "register", "warp", "psf", "subtraction", "detect", "measure"]
SURFACE = ["runs", "running", "subtracting", "solving", "export", "validation", "cli", "__init__", "__main__"]
ORDER = [*DATA, "solver", "read", "sky", "configuring", *STAGES, "store", "schedule", "output", "report", "workflow"]
ORDER += SURFACE


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_layers_import_only_earlier_ones():
    root, against = Path(nn2.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imported(path) if name.startswith("nn2.")}
        against += [(str(path.relative_to(root)), name) for name in used if ORDER.index(name) > ORDER.index(layer)]
    assert against == []


def test_kernels_import_nothing_from_the_pipeline():
    names = {name.split(".")[0] for path in Path(nn2_kernels.__file__).parent.glob("*.py") for name in imported(path)}
    assert "numba" in names
    assert "nn2" not in names


def test_every_package_is_in_the_wheel():
    project = (Path(__file__).parent.parent / "pyproject.toml").read_text()
    packages = [f'"nn2.{path.parent.name}"' for path in Path(nn2.__file__).parent.glob("*/__init__.py")]
    assert [name for name in packages if name not in project] == []


def test_help_loads_no_heavy_library():
    script = "import sys, nn2.cli.app; print(*{'numpy', 'numba', 'astropy', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_public_names_exist():
    assert all(callable(getattr(nn2, name)) for name in nn2.__all__)
