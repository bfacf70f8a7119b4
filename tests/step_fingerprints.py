"""What each step makes of one fixed input, boiled down to a few numbers. After raising a version, record them anew:

PYTHONPATH=tests python tests/step_fingerprints.py
"""

import json
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

import nn2
from cfh12k_simulation import write_cfh12k
from nn2.engine.store.archive import Archive
from nn2.steps import versions

RECORDED = Path(__file__).parent / "steps" / "fingerprints.json"
PRODUCTS = {
    "masters": "masters/**/*",
    "frames": "frames/*",
    "registration": "fields/survey",
    "repairs": "repairs/*",
    "warps": "patches/**/*",
    "coadds": "series/**/scene",
    "psfs": "series/**/psfs/*",
    "stamps": "series/**/layout",
    "kernels": "series/**/kernels/*",
    "errors": "series/**/calibration",
    "peaks": "series/**/peaks/*",
    "vetting": "series/**/detections/*",
    "hits": "series/**/hits/*",
    "zero_points": "series/**/zero-points/*",
    "curves": "series/**/curves/*",
    "checks": "series/**/checks",
    "stacks": "series/*/sky",
}
PACKING = ("exceptions", "variance.values")
"""Lists whose length hangs on the last digit."""
ROUNDING = 3e-3
"""Of a quantity's RMS. Other processors sum in another order, and fits magnify that."""


def run_fixed_input(folder):
    """A raw mosaic with a catalogue, so that every step has work."""
    if not (folder / "images").exists():
        write_cfh12k(folder, chips=(2, 3), nights=3, exposures=2)
    return nn2.run(folder / "images", folder / "run", catalog=next(folder.glob("catalog.*")), jobs=1)


def product_files(run, step):
    return sorted((run.folder / "products").glob(f"{PRODUCTS[step]}.npz"))


def _numbers(tree, archive, path=""):
    if isinstance(tree, bool | int | float):
        yield path, np.array([tree])
    elif isinstance(tree, list):
        for item in tree:
            yield from _numbers(item, archive, path)
    elif isinstance(tree, dict) and "array" in tree:
        yield path, archive.array(tree).ravel()
    elif isinstance(tree, dict):
        for name, item in tree.get("fields", {}).items():
            yield from _numbers(item, archive, f"{path}.{name}".lstrip("."))
        for item in tree.get("dict", {}).values():
            yield from _numbers(item, archive, path)


def fingerprint(run, step):
    """For each quantity in the step's products: its length as a vector, and its component along a fixed direction."""
    squares, components = defaultdict(float), defaultdict(float)
    for path in product_files(run, step):
        with path.open("rb") as file:
            archive = Archive(file)
            for name, values in _numbers(archive.description["value"], archive):
                if values.dtype.kind in "fiub" and not name.endswith(PACKING):
                    finite = np.where(np.isfinite(values), values, 0).astype(float)
                    squares[name] += finite @ finite
                    if values.dtype.kind == "f":
                        components[name] += finite @ np.cos(np.arange(len(finite)) ** 2 % 1009)
    return {name: [float(f"{np.sqrt(squares[name]):.6g}"), float(f"{components[name]:.6g}")] for name in squares}


def changed_quantities(now, then):
    if now.keys() != then.keys():
        return sorted(now.keys() ^ then.keys())
    return [name for name in now if not np.allclose(now[name], then[name], rtol=0, atol=ROUNDING * then[name][0])]


def unversioned_changes(run, recorded):
    """The steps whose products changed, although neither their version did nor that of a step before them."""
    changes = {}
    for step in versions.ALL:
        if step.name not in recorded or recorded[step.name]["version"] != step.version:
            break
        if changed := changed_quantities(fingerprint(run, step.name), recorded[step.name]["products"]):
            changes[step.name] = changed
    return changes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        result = run_fixed_input(Path(scratch))
        if RECORDED.exists() and (unversioned := unversioned_changes(result, json.loads(RECORDED.read_text()))):
            sys.exit(f"First raise the version of the earliest of these in steps/versions.py: {unversioned}")
        entries = {
            each.name: {"version": each.version, "products": fingerprint(result, each.name)} for each in versions.ALL
        }
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    RECORDED.write_text(f"{{\n{lines}\n}}\n")
