"""The figures of the experiment: the paper's two, and completeness, bias and pulls."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import stats

from nn2.validation.recovery import METHODS
from nn2.validation.sample import OUTLIER_SIGMAS, Comparison, Sample, mean

_EXCESS = "cumulative share: NN2 − template"
_SHOWN_QUANTILE = 0.98
"""Of the RMS. The few beyond would squeeze the rest into a corner."""


def excess(sample: Sample) -> Figure:
    """The paper's first figure: NN2 against all templates pooled."""
    figure, (left, right) = _panels(sample, 2)
    both = [sample.compare(method, sample.everything) for method in range(len(METHODS))]
    if len(both[0].single):
        for name, comparison in zip(METHODS, both, strict=True):
            left.ecdf(comparison.nn2, label=f"NN2, {name}")
            _draw_excess(right, comparison)
        left.ecdf(both[0].single, color="0.3", linestyle="--", label="single templates")
        left.legend(frameon=False, loc="lower right")
    for axes, label in ((left, "cumulative share"), (right, _EXCESS)):
        _label_rms(axes, sample, label)
    return figure


def excess_by_template(sample: Sample) -> Figure:
    """The paper's second figure: NN2 against each template, which is coloured by its depth."""
    figure, panels = _panels(sample, len(METHODS), sharey=True)
    colours = ScalarMappable(Normalize(sample.plan.depth.min(), sample.plan.depth.max()), colormaps["viridis"])
    for method, axes in enumerate(panels):
        peaks = []
        for n, colour in enumerate(colours.to_rgba(sample.plan.depth)):
            comparison = sample.compare(method, sample.everything, n)
            _draw_excess(axes, comparison, color=colour, linewidth=1)
            rms, lead = comparison.excess()
            peaks += [(lead.max(), rms[lead.argmax()], sample.plan.numbers[n])] if len(rms) else []
        for height, where, number in sorted(peaks)[-2:]:
            axes.annotate(f"epoch {number}", (where, height), (4, 2), textcoords="offset points", fontsize=8)
        axes.set_title(f"NN2, {METHODS[method]}", fontsize=10)
        _label_rms(axes, sample, "" if method else _EXCESS)
    figure.colorbar(colours, ax=panels, label=f"5σ depth of the template ({sample.plan.magnitude_name})")
    return figure


def completeness(sample: Sample) -> Figure:
    figure, (left, right) = _panels(sample, 2, sharey=True)
    _draw_shares(left, sample, [((bright + faint) / 2, chosen) for bright, faint, chosen in sample.bins()])
    left.set(xlabel=f"peak {sample.plan.magnitude_name}", ylabel="share found blind", ylim=(-0.03, 1.03))
    # Bins of half an octave; what is fainter than the first, or brighter than the last, joins it.
    steps = np.round(2 * np.log2(np.clip(sample.column("signal_to_noise"), 2, 128)))
    _draw_shares(right, sample, [(2 ** (step / 2), steps == step) for step in np.unique(steps)])
    right.set(xlabel="signal to noise of the true variation", xscale="log", xlim=(1.7, 150))
    right.set_xticks([2, 5, 10, 20, 50, 100], ["2", "5", "10", "20", "50", "100"])
    return figure


def bias(sample: Sample) -> Figure:
    figure, (axes,) = _panels(sample, 1)
    for method, name in enumerate(METHODS):
        points = [(low + (0.45 + 0.1 * method) * (high - low), *sample.bias(method, chosen))
                  for low, high, chosen in sample.bins()]  # fmt: skip
        magnitude, value, error = np.transpose(points)
        axes.errorbar(magnitude, 100 * value, 100 * error, fmt="o", markersize=4, label=name)
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.set(xlabel=f"peak {sample.plan.magnitude_name}", ylabel="measured − true flux (%)")
    axes.legend(frameon=False, loc="upper left")
    return figure


def pulls(sample: Sample) -> Figure:
    figure, (left, right) = _panels(sample, 2)
    edges = np.linspace(-OUTLIER_SIGMAS - 1, OUTLIER_SIGMAS + 1, 49)
    for method, name in enumerate(METHODS):
        values = sample.pulls(method, sample.everything)
        counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
        left.stairs(counts, edges, label=f"{name}: RMS {mean(values**2) ** 0.5:.2f}")
        by_epoch = [mean(row[np.isfinite(row)] ** 2) ** 0.5 for row in sample.column("pulls")[:, method].T]
        right.plot(sample.plan.numbers, by_epoch, "o", markersize=4)
    left.plot((edges[1:] + edges[:-1]) / 2, len(values) * np.diff(stats.norm.cdf(edges)), "k:", label="unit Gaussian")
    left.set(xlabel="pull (the end bins hold all beyond)", ylabel="points", ylim=(0.5, 10 * len(values) + 1))
    left.set_yscale("log")
    left.legend(frameon=False, fontsize=9, loc="upper left")
    right.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    right.set(xlabel="epoch", ylabel="RMS of the pulls", ylim=(0, 1.3 * right.get_ylim()[1]))
    right.locator_params(axis="x", integer=True)
    return figure


FIGURES: dict[str, Callable[[Sample], Figure]] = {
    "excess": excess,
    "excess_by_template": excess_by_template,
    "completeness": completeness,
    "bias": bias,
    "pulls": pulls,
}


def _panels(sample: Sample, count: int, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 4), dpi=110, layout="constrained")
    figure.suptitle(f"{len(sample.recoveries)} fakes in {sample.plan.label}", fontsize=11, parse_math=False)
    panels = list(figure.subplots(1, count, sharey=sharey, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _draw_excess(axes: Axes, comparison: Comparison, **style: object) -> None:
    axes.step(*comparison.excess(), where="post")[0].set(**style)


def _label_rms(axes: Axes, sample: Sample, label: str) -> None:
    single = sample.compare(0, sample.everything).single
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.set_xlim(0, np.quantile(single, _SHOWN_QUANTILE) if len(single) else 1)
    axes.set_xlabel(f"RMS ({sample.plan.unit if sample.plan.scale.calibrated else 'counts'})")
    axes.set_ylabel(label)


def _draw_shares(axes: Axes, sample: Sample, bins: list[tuple[float, np.ndarray]]) -> None:
    """With Wilson's 68% intervals, which stay sensible at shares of 0 and 1."""
    places, found, total = np.transpose([(x, sample.found[own].sum(), own.sum()) for x, own in bins if own.any()])
    middle, half = (found + 0.5) / (total + 1), np.sqrt(found * (total - found) / total + 0.25) / (total + 1)
    axes.vlines(places, middle - half, middle + half, linewidth=1)
    axes.plot(places, found / total, "o-", markersize=4)
