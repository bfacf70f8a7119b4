"""One small run through the real pipeline, which the tests of the report and of the exports share."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import nn2
from nn2.engine.context import open_context
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output.ecsv import OF_CURVES, read_tables
from nn2.output.written_curves import WrittenCurves
from nn2.steps.report import write_report
from nn2.validation.simulation import Truth, draw_field

MARKUP_FILE = "<img src=x onerror=alert(1)>.fits"
BROKEN_FILE = "<b>broken&amp;.fits"
FORMULA_NAME = '=1+1,"</script><i>{x};'
FORCED_AT = 40.0, 150.0

_made = {}


@dataclass(frozen=True)
class SmallRun:
    folder: Path
    truth: Truth

    def copy(self, folder):
        return Path(shutil.copytree(self.folder, folder))

    def id_of(self, supernova):
        candidates = nn2.open_run(self.folder).candidates
        misses = abs(candidates["ra"] - self.truth.ra[supernova]) + abs(candidates["dec"] - self.truth.dec[supernova])
        assert misses.min() < 0.3 / 3600
        return int(candidates["id"][misses.argmin()])


def small_run(tmp_path_factory):
    if not _made:
        _made["run"] = _make(tmp_path_factory.mktemp("small_run"))
    return _made["run"]


def measured(curve):
    return curve[~np.ma.getmaskarray(curve["flux"])]


def report_again(folder, change=lambda reduction: reduction):
    """Write the report from the folder's tables as they now are. Returns how many tasks that took."""
    with open_context(folder, nn2.Config(jobs=1), create=False) as context:
        root = context.folder.root
        tables, curves = read_tables(root, but=OF_CURVES), WrittenCurves(root)
        write_report(change(context.store.load(REDUCTION, Reduction)), tables, curves, context)
        assert not context.problems.failures
        return sum(timing.tasks for timing in context.runner.timings.values())


def _make(root):
    frames, truth = draw_field((300, 256), (1, 2, 4, 6, 9, 12, 14, 15, 16), supernovae=3, seed=5, bands=("r", "i"))
    (root / "images").mkdir()
    for name, frame in zip((MARKUP_FILE, *truth.names[1:]), frames, strict=True):
        frame.writeto(root / "images" / name)
    (root / "images" / BROKEN_FILE).write_text("not an image")
    name = FORMULA_NAME.replace('"', '""')
    (root / "positions.csv").write_text(f'name,x,y\n"{name}",{FORCED_AT[0]},{FORCED_AT[1]}\n')
    nn2.run(root / "images", root / "run", jobs=1, positions=root / "positions.csv")
    report_again(root / "run")
    return SmallRun(root / "run", truth)
