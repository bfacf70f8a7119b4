"""The figure of what a survey could have seen."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nn2.validation.rates.efficiency import Efficiency
from nn2.validation.rates.transient import Transient

_CURVE_POINTS = 400


def draw_efficiency(efficiency: Efficiency) -> Figure:
    """The efficiency against date and magnitude; below it the control time, and the light curve of the fakes."""
    figure = Figure(figsize=(9, 7.5), dpi=110, layout="constrained")
    figure.suptitle(f"{len(efficiency.outcomes)} fakes on {efficiency.area:.4g} {efficiency.area_unit}", fontsize=11)
    rows = figure.add_gridspec(2, 1)
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    colours = ScalarMappable(Normalize(0, 1), colormaps["viridis"])
    map_axes = above.subplots()
    _draw_map(map_axes, efficiency, colours)
    above.colorbar(colours, ax=map_axes, label="share found")
    left, right = below.subplots(1, 2)
    _draw_control_time(left, efficiency)
    _draw_curves(right, efficiency.transient)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_map(axes: Axes, efficiency: Efficiency, colours: ScalarMappable) -> None:
    """Between the windows the efficiency is zero. A cell that has no fake is grey."""
    axes.set_facecolor(colours.cmap(0.0))
    shades = colours.cmap.with_extremes(bad="0.8")
    magnitude_bins = efficiency.magnitude_bins()
    edges = [magnitude_bins[0].low, *(each.high for each in magnitude_bins)]
    for dates in efficiency.date_bins():
        shares = [[efficiency.share(each.members & dates.members).value] for each in magnitude_bins]
        axes.pcolormesh([dates.low, dates.high], edges, shares, cmap=shades, vmin=0, vmax=1)
    at_the_top = np.ones(len(efficiency.frame_mjd))
    on_the_rim = axes.get_xaxis_transform()
    axes.plot(efficiency.frame_mjd, at_the_top, "v", color="tab:red", markersize=5, transform=on_the_rim, clip_on=False)
    axes.set_ylim(edges[-1], edges[0])
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    axes.set_xlabel("MJD of the peak (red: the frames; grey: no fake)")
    axes.set_ylabel(f"peak {efficiency.magnitude_name}", parse_math=False)


def _draw_control_time(axes: Axes, efficiency: Efficiency) -> None:
    bins = efficiency.magnitude_bins()
    for label, chosen, place in (("all fakes", True, 0.45), ("on hosts", efficiency.hosted, 0.55)):
        magnitudes = [each.low + place * (each.high - each.low) for each in bins]
        days, errors = np.transpose([efficiency.control_time(each.members & chosen) for each in bins])
        axes.errorbar(magnitudes, days, errors, fmt="o", markersize=4, label=label)
    axes.set_ylim(bottom=0)
    axes.set_xlabel(f"peak {efficiency.magnitude_name}", parse_math=False)
    axes.set_ylabel("control time (days)")
    axes.legend(frameon=False)


def _draw_curves(axes: Axes, transient: Transient) -> None:
    curves = transient.curves if transient.band else {"all bands": next(iter(transient.curves.values()))}
    for band, curve in curves.items():
        days = np.union1d(curve.days, np.linspace(*curve.lit_days, _CURVE_POINTS))
        axes.plot(days, curve.flux_at(days), label=band.replace("$", r"\$"))
    axes.set(xlabel="days since the peak", ylabel="flux of a fake, over that of its peak", ylim=(0, None))
    axes.legend(frameon=False)
