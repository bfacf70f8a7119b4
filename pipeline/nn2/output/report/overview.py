"""What the report says of the run as a whole: its epochs, its subtractions and what it refused."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.detrend.describe import FOR_A_MASTER
from nn2.model.flags import DescribedFlag
from nn2.model.reduction import Reduction
from nn2.output.report.encoding import floats, numbers, records, texts, triangle
from nn2.wording import list_names

_EPOCH_FIGURES = ("seeing", "seeing_px", "transparency", "depth", "depth_flux")
_PAIR_FIGURES = ("chi2", "residual", "flux_error")


def epoch_rows(reduction: Reduction, epochs: Table) -> list[dict[str, Any]]:
    """One row for each subtracted epoch, however many inputs it has. Epoch n is at index n − 1."""
    inputs = epochs["epoch"].tolist()
    figures = dict(zip(inputs, records(**{name: numbers(epochs[name]) for name in _EPOCH_FIGURES}), strict=True))
    counts, numbering = Counter(inputs), reduction.epoch_numbers()
    return [
        {"epoch": n, "id": epoch.id, "name": epoch.name, "mjd": epoch.mjd, "band": epoch.band}
        | {"field": field, "inputs": counts[n]}
        | figures[n]
        for field, survey in enumerate(reduction.fields, 1)
        for epoch in survey.epochs
        if (n := numbering.get(epoch.id))
    ]


def pair_maps(reduction: Reduction, pairs: Table) -> list[dict[str, Any]]:
    """For each field and band, the quality of every pair: the median over the patches that have its kernel."""
    ends = np.sort(np.array([pairs["convolved"], pairs["target"]]), 0)
    figures = np.array([floats(pairs[name]) for name in _PAIR_FIGURES])
    used, numbering, maps = np.array(pairs["used"]), reduction.epoch_numbers(), []
    for scale in reduction.scales:
        epochs = [numbering[epoch.id] for epoch in reduction.epochs(scale.field, scale.band)]
        own = np.isin(ends[0], epochs)
        cell = np.ravel_multi_index(tuple(np.searchsorted(epochs, ends[:, own])), (len(epochs),) * 2)
        good, size = used[own], len(epochs) ** 2
        squares = {
            name: _medians(cell[good], values[own][good], size)
            for name, values in zip(_PAIR_FIGURES, figures, strict=True)
        } | {"failed": np.bincount(cell[~good], minlength=size)}
        encoded = {name: triangle(values.reshape(len(epochs), -1)) for name, values in squares.items()}
        maps.append({"field": scale.field + 1, "band": scale.band, "epochs": epochs, **encoded})
    return maps


def calibration_stars(calibration: Table) -> list[dict[str, Any]]:
    """For each field and band, the catalogue's stars that were measured."""
    if not len(calibration):
        return []
    measured, panels = calibration[np.isfinite(floats(calibration["residual"]))], []
    for stars in measured.group_by(["field", "band"]).groups if len(measured) else ():
        figures = {name: numbers(stars[name]) for name in ("catalog_mag", "color", "residual", "magerr", "x", "y")}
        about = {
            "field": int(stars["field"][0]),
            "band": str(stars["band"][0]),
            "colour": texts(stars["color_name"])[0],
        }
        panels.append(about | {"stars": records(**figures, reason=texts(stars["reason"]))})
    return panels


def refusals(epochs: Table, pairs: Table) -> list[dict[str, Any]]:
    """The inputs and the pairs that were not used, gathered by their reason."""
    inputs = epochs[~epochs["used"] & ~_is_for_a_master(epochs)]
    failed = pairs[~pairs["used"]]
    names = [f"{b} − {a} on {patch}" for a, b, patch in failed.iterrows("convolved", "target", "patch")]
    groups: dict[tuple[str, str], list[str]] = {}
    for kind, table, labels in (("input", inputs, texts(inputs["file"])), ("pair", failed, names)):
        for reason, label in zip(texts(table["reason"]), labels, strict=True):
            groups.setdefault((kind, reason), []).append(label)
    return [{"kind": kind, "reason": reason, "names": labels} for (kind, reason), labels in groups.items()]


def master_frames(epochs: Table) -> dict[str, int]:
    """How many biases, darks and flats were used, by the words of ``epochs.ecsv``."""
    return Counter(texts(epochs["reason"][_is_for_a_master(epochs)]))


def zero_point_origins(reduction: Reduction, catalog: str | None) -> str:
    """What calibrates each band, in a few words. ``catalog`` is the setting."""
    on_stars = {(stars.field, stars.band) for stars in reduction.calibration_stars if "" in stars.reasons}
    bands: dict[str, dict[str, None]] = {}
    for scale in reduction.scales:
        if (scale.field, scale.band) in on_stars:
            origin = f"from the catalogue {Path(catalog or '').name}".strip()
        else:
            origin = "from the headers" if scale.calibrated else "none"
        bands.setdefault(origin, {})[scale.band] = None
    if len(bands) == 1:
        return next(iter(bands))
    return "; ".join(f"{origin} for {', '.join(own)}" for origin, own in bands.items())


def calibration_warnings(reduction: Reduction) -> list[str]:
    """Each once, with the fields that it concerns if there are several."""
    fields: dict[str, list[str]] = {}
    for scale in reduction.scales:
        for warning in scale.warnings:
            fields.setdefault(warning, []).append(str(scale.field + 1))
    if len(reduction.fields) == 1:
        return list(fields)
    return [f"Field {list_names(own)}: {warning}" for warning, own in fields.items()]


def flag_words(flags: type[DescribedFlag]) -> list[dict[str, Any]]:
    return [
        {"bit": flag.value, "name": name.lower().replace("_", " "), "meaning": flag.meaning}
        for name, flag in flags.__members__.items()
    ]


def _is_for_a_master(epochs: Table) -> np.ndarray:
    return np.array([FOR_A_MASTER in reason for reason in texts(epochs["reason"])], bool)


def _medians(cells: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Of the values in each cell, NaN if it has none; of two in the middle, the greater."""
    counts, medians = np.bincount(cells, minlength=size), np.full(size, np.nan)
    middle = np.cumsum(counts) - counts + counts // 2
    medians[counts > 0] = values[np.lexsort((values, cells))][middle[counts > 0]]
    return medians
