"""The files and lines that tell what a survey could have seen."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nn2.engine.store.folder import RunFolder
from nn2.model.reduction import Reduction
from nn2.output.ecsv import write_table
from nn2.output.report.page import Picture, Section, write_simple_page
from nn2.validation.rates.efficiency import Efficiency
from nn2.validation.rates.figure import draw_efficiency
from nn2.validation.rates.tables import control_time_table, efficiency_table, fake_table
from nn2.wording import counted

FOLDER = "rates"
"""Within the output folder, which can so hold the paper's experiment too."""
REPORT = f"{FOLDER}/report.html"
_FIGURE = "efficiency.png"
_NAMES = "control_time.ecsv", "efficiency.ecsv", "fakes.ecsv", "summary.json", _FIGURE
OUTPUTS = (REPORT, *(f"{FOLDER}/{name}" for name in _NAMES))


@dataclass(frozen=True)
class RateResults:
    """The efficiency, and how it was measured."""

    efficiency: Efficiency
    method: str
    """That of the blind search."""
    seed: int
    rounds: int
    real_candidates: int
    """Found without any fake."""
    doubts: tuple[str, ...]
    failures: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``. Its control time is the mean over the whole range of magnitudes."""
        efficiency = self.efficiency
        everything = np.ones(len(efficiency.outcomes), bool)
        control_time, control_time_error = efficiency.control_time(everything)
        area_time, area_time_error = efficiency.area_time(everything)
        return {
            "transient": efficiency.transient.describe(),
            "band": efficiency.transient.band or None,
            "calibrated": efficiency.is_calibrated,
            "magnitudes": efficiency.magnitudes,
            "windows": efficiency.windows.tolist(),
            "window_days": efficiency.window_days,
            "area": efficiency.area,
            "area_unit": efficiency.area_unit,
            "field_areas": {field + 1: area for field, area in efficiency.field_areas.items()},
            "fakes": len(efficiency.outcomes),
            "hosted": int(efficiency.hosted.sum()),
            "found": int(efficiency.found.sum()),
            "control_time": control_time,
            "control_time_error": control_time_error,
            "area_time": area_time,
            "area_time_error": area_time_error,
            **{name: value for name, value in vars(self).items() if name != "efficiency"},
        }

    def overview(self) -> list[str]:
        """What was done, in sentences."""
        efficiency = self.efficiency
        first_mjd, last_mjd = efficiency.windows[0, 0], efficiency.windows[-1, 1]
        return [
            efficiency.transient.describe(),
            f"Area searched: {efficiency.area:.4g} {efficiency.area_unit}, "
            f"in {counted(len(efficiency.field_areas), 'field')}.",
            f"A peak can be seen on {efficiency.window_days:.4g} days between MJD {first_mjd:.1f} and {last_mjd:.1f}.",
            f"Found blind: {efficiency.found.sum()} of {counted(len(efficiency.outcomes), 'fake')}, "
            f"in {counted(self.rounds, 'round')}. Candidates without the fakes: {self.real_candidates}.",
        ]

    def rule(self) -> str:
        """How to get a rate."""
        efficiency = self.efficiency
        return (
            f"The number found in a bin of peak {efficiency.magnitude_name}, over its area × time, "
            f"is the rate per {efficiency.area_unit} and year."
        )

    def headlines(self) -> list[str]:
        """For the terminal."""
        rows = [("Peak", "Found", "Control time (d)", f"Area × time ({self.efficiency.area_unit} yr)")]
        for row in control_time_table(self.efficiency):
            peak = f"{row['bright']:.2f} to {row['faint']:.2f}"
            control_time = _with_error(row["control_time"], row["control_time_error"])
            area_time = _with_error(row["area_time"], row["area_time_error"])
            rows.append((peak, f"{row['found']} of {row['fakes']}", control_time, area_time))
        table = ["  {:18}{:>12}{:>20}{:>26}".format(*row) for row in rows]
        return [*self.overview(), "", *table, "", self.rule()]


def write_rate_results(results: RateResults, plain: Reduction, folder: RunFolder) -> None:
    """Write all of `OUTPUTS`. ``plain`` is the reduction without fakes."""
    efficiency = results.efficiency
    tables = {
        "control_time": control_time_table(efficiency),
        "efficiency": efficiency_table(efficiency),
        "fakes": fake_table(efficiency, plain),
    }
    for name, table in tables.items():
        folder.write(f"{FOLDER}/{name}.ecsv", partial(write_table, table))
    text = json.dumps(results.summary(), indent=2, allow_nan=False)
    folder.write(f"{FOLDER}/summary.json", partial(Path.write_text, data=text + "\n"))
    folder.write(f"{FOLDER}/{_FIGURE}", draw_efficiency(efficiency).savefig)

    doubts = [f"Doubt: {doubt}" for doubt in results.doubts]
    failures = [f"Incomplete: {failure}" for failure in results.failures]
    picture = Picture(_FIGURE, "The share of the fakes that the blind search accepted, and its integral over the date.")
    sections = [
        Section("The experiment", [*results.overview(), *doubts, *failures]),
        Section("Efficiency and control time", [picture, results.rule(), tables["control_time"]]),
    ]
    write_simple_page(folder.files, REPORT, "What the survey could have seen", sections)


def _with_error(value: float, error: float) -> str:
    return "-" if np.ma.is_masked(value) else f"{value:.3g} ± {error:.2g}"
