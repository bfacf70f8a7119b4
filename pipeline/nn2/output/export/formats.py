"""Write a run in one of the formats."""

import contextlib
import logging
import re
from collections.abc import Collection
from functools import partial
from os.path import realpath
from pathlib import Path

from nn2.engine.store.atomic import explained, scratch_folder
from nn2.engine.store.files import OutputFiles
from nn2.errors import StoreError, UsageError
from nn2.output.export.aavso import aavso_files
from nn2.output.export.ades import ades_files
from nn2.output.export.csv_tables import csv_files
from nn2.output.export.pair_files import pair_files
from nn2.output.export.regions import region_files
from nn2.output.export.request import Request
from nn2.output.export.snana import snana_files, snana_folder_files
from nn2.output.export.sncosmo_tables import sncosmo_files
from nn2.output.export.tns import tns_files
from nn2.output.finished import FinishedRun
from nn2.wording import list_names

log = logging.getLogger(__name__)

FORMATS = {
    "sncosmo": sncosmo_files,
    "snana": snana_files,
    "ds9": region_files,
    "nn2": pair_files,
    "csv": csv_files,
    "aavso": aavso_files,
    "tns": tns_files,
    "ades": ades_files,
}
"""Each gives the text of its files, by their names."""


def export_run(run: FinishedRun, format: str, output: Path, request: Request) -> list[Path]:
    """Write nothing unless all of it can be written, and overwrite no file but those of an earlier export."""
    if format not in FORMATS:
        raise UsageError(f"There is no format {format!r}. Choose one of: {', '.join(FORMATS)}.")
    if request.tracks and format != "ades":
        raise UsageError("--track chooses movers, and only --format ades writes those. Choose candidates with --id.")
    if output.exists() and not output.is_dir():
        raise StoreError(f"{output}: is a file, and the output must be a folder. Choose another name.")
    bands = sorted(set(map(str, run.epochs["band"][run.epochs["used"]])))
    if unknown := [band for band in request.band_map if band not in bands]:
        raise UsageError(f"--band-map names the band {unknown[0]!r}, but the run has only: {', '.join(bands)}.")
    texts, files = FORMATS[format](run, request), OutputFiles(output)
    if format == "snana":
        texts |= snana_folder_files(Path(realpath(output)).name, list(texts))
    with explained(output):
        files.check(texts)
        output.mkdir(parents=True, exist_ok=True)
    written = [files.write(name, partial(Path.write_bytes, data=text.encode())) for name, text in texts.items()]
    with contextlib.suppress(OSError):
        scratch_folder(output).rmdir()
    _warn_of_leftovers(output, texts)
    return written


def _warn_of_leftovers(output: Path, written: Collection[str]) -> None:
    """Whoever reads the whole folder would take the curves of an earlier, wider choice for part of this one."""
    kinds = {_kind_of(name) for name in written}
    with explained(output):
        others = sorted(path.name for path in output.iterdir() if path.name not in written)
    if leftovers := [name for name in others if _kind_of(name) in kinds]:
        log.warning("%s also holds files that are not of this export: %s.", output, list_names(leftovers))


def _kind_of(name: str) -> str:
    """The name of a file, whichever candidate's it is."""
    return re.sub(r"^\d+\.", "ID.", name)
