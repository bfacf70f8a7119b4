"""Find the variables on the stamps, so that none of them helps to fix a kernel.

A slow variable changes too little within most pairs to be clipped there, yet would steer all of them. So one epoch is
matched to the others, what varies in those differences is set free, and that is repeated until nothing new shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from nn2.errors import FitError
from nn2.model.frame import Epoch
from nn2.numerics.chance import PLAIN_SIGMAS
from nn2.numerics.spare_cores import side_by_side
from nn2.numerics.statistics import MOST_ROUNDS, vertex_offset
from nn2.psf.model import Psf
from nn2.psf.reach import BLEND_FWHM, DISC_FWHM
from nn2.subtraction.basis import Basis
from nn2.subtraction.clipping import FLUX_FLOOR
from nn2.subtraction.fit import KernelFit, Side, pair_problems, try_fit, with_free_points
from nn2.subtraction.pairs import SAMPLED_EPOCHS
from nn2.subtraction.photons import photon_factor
from nn2.subtraction.stamp_maps import Matched, Template, light_maps, stamp_differences, stamp_variation
from nn2.subtraction.stamps import NO_POSITIONS, cut_stamps, stamp_size, with_variables

STRONGEST_SHARE = 0.3
"""A strong variable bends the kernel, and constant stars then seem to vary a little. They wait for the next round."""
HIGH_LEVERAGE = 0.1
"""A stamp with more can hide its own change in the kernel, and is judged with kernels that were fitted without it."""
MOST_HELD_OUT = 6
HELD_OUT_SHARE = 0.08
"""So many of the stamps can be held out at once."""
MANY_STAMPS = 25
"""Four for each term of a kernel of the second order. Among fewer, two variables may hide each other."""
PSF_WING_SHARE = 0.3
"""Within three FWHM of a variable, a change of less than this share of its own is the ring that the maps give it."""


@dataclass(frozen=True)
class Screening:
    """What varies on the stamps of a series."""

    variables: np.ndarray
    """(variable, 2): x and y on the patch."""
    leverage: np.ndarray
    """(stamp,): how much of a change in each would go into a typical kernel."""
    scatter: float = 0.0
    """By what fraction the other sources still disagree on the flux scale of a typical pair."""
    photon_factor: float = 1.0
    """On the photon noise that the gains predict."""


def sample_of_epochs(epochs: np.ndarray, most: int = SAMPLED_EPOCHS) -> np.ndarray:
    """Some of these indices, spread evenly over them."""
    places = np.linspace(0, len(epochs) - 1, min(most, len(epochs)))
    return epochs[places.round().astype(int)]


def best_template(sides: Sequence[Side]) -> int:
    """The index of a sharp and deep epoch that sees most stamps."""
    merit = [
        side.stamps.valid.mean() ** 2 / (np.median(side.stamps.sky_variance) * side.psf.fwhm_px**4) for side in sides
    ]
    return int(np.argmax(merit))


def find_variables(
    epochs: Sequence[Epoch],
    psfs: Sequence[Psf],
    positions: np.ndarray,
    basis: Basis,
    known: np.ndarray = NO_POSITIONS,
    *,
    test_gain: bool = False,
) -> Screening:
    """Screen the stamps of a series for point sources that vary.

    Parameters
    ----------
    epochs, psfs
        A sample of the series.
    positions : ndarray, shape (stamp, 2)
        Of the stamps, in pixels of the patch.
    basis
        Of the kernels.
    known : ndarray, shape (variable, 2)
        Positions that are variables whatever the stamps show.
    test_gain
        Whether to measure `Screening.photon_factor`.

    Returns
    -------
    Screening
        The known variables that lie on a stamp, and those that were found.
    """
    variables, leverage = known[on_stamps(known, positions, basis).any(1)], np.zeros(len(positions))
    if not len(positions) or len(epochs) < 2:
        return Screening(variables, leverage)
    trial = _Trial(epochs, psfs, positions, basis)
    scatter, factor = 0.0, 1.0
    new, are_all_found = variables, False
    for done in range(MOST_ROUNDS):
        trial.set_free(new)
        fits = side_by_side(try_fit, trial.problems)
        fitted = [fit for fit in fits if isinstance(fit, KernelFit)]
        if not fitted:
            break
        leverages = np.array([fit.leverage for fit in fitted])  # (pair, stamp)
        leverage = leverages.mean(axis=0)
        scatter = float(np.median([fit.scatter for fit in fitted]))
        if are_all_found:
            break
        matched = trial.matched(fits)
        differences = stamp_differences(trial.template, matched, trial.template.shown)
        if test_gain and not done:
            factor = photon_factor(differences, [each.side for each in matched], trial.template.shown, basis.radius)
        sigmas, strength = trial.variation(matched, differences, leverages.max(axis=0))
        new = _new_variables(sigmas, strength, positions, variables, trial.fwhm_px)
        if not len(new):
            break
        variables = np.vstack([variables, new])
        # Where many stars agree, the kernels have hidden nothing, and the next maps would show only what these do.
        is_sound = scatter <= FLUX_FLOOR and int(np.count_nonzero(leverage)) >= MANY_STAMPS
        are_all_found = is_sound and not len(_new_variables(sigmas, strength, positions, variables, trial.fwhm_px))
    return Screening(variables, leverage, scatter, factor)


class _Trial:
    """The pairs of a template with the other epochs of a sample, in which more and more variables are free."""

    def __init__(self, epochs: Sequence[Epoch], psfs: Sequence[Psf], positions: np.ndarray, basis: Basis) -> None:
        stamps = side_by_side(lambda n: cut_stamps(epochs[n], psfs[n], positions, basis), range(len(epochs)))
        self._epochs, self._sides = list(epochs), list(map(Side, stamps, psfs))
        best = best_template(self._sides)
        self.template = Template(self._epochs.pop(best), self._sides.pop(best), positions, basis)
        self.fwhm_px = float(np.median([psf.fwhm_px for psf in psfs]))
        self.problems = list(pair_problems(self.template.side, self._sides, positions, basis))
        self._lights = side_by_side(partial(light_maps, basis=basis), self._sides)

    def set_free(self, variables: np.ndarray) -> None:
        """Give each pair these variables, (variable, 2), beside those that it has."""
        positions = self.template.positions
        stamps = [with_variables(side.stamps, side.psf, positions, variables) for side in self._sides]
        self._sides = [Side(own, side.psf) for own, side in zip(stamps, self._sides, strict=True)]
        self.problems = with_free_points(self.problems, self.template.side.stamps, stamps)

    def matched(self, fits: Sequence[KernelFit | FitError]) -> list[Matched]:
        """The epochs for which these fits of the pairs gave a kernel."""
        return [
            Matched(self._epochs[n], self._sides[n], self._lights[n], fit.kernel)
            for n, fit in enumerate(fits)
            if isinstance(fit, KernelFit)
        ]

    def variation(
        self, matched: Sequence[Matched], differences: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`stamp_variation` of all stamps. Those of a high ``leverage`` are judged with kernels that never saw them."""
        template, size = self.template, stamp_size(self.template.basis)
        sigmas, strength = np.zeros((2, len(leverage), size, size))
        sigmas[template.shown], strength[template.shown] = stamp_variation(
            template, matched, differences, template.shown
        )
        for group in _held_out_groups(leverage, template.side):
            held_out = np.isin(np.arange(len(leverage)), group)
            without = self.matched([try_fit(problem, held_out=held_out) for problem in self.problems])
            if without:
                differences = stamp_differences(template, without, group)
                sigmas[group], strength[group] = stamp_variation(template, without, differences, group)
        return sigmas, strength


def _held_out_groups(leverage: np.ndarray, template: Side) -> list[np.ndarray]:
    """The brightest stamps with a high leverage in some pair, in as few groups as the other stamps can spare."""
    brightest_first = np.argsort(-template.stamps.signal, kind="stable")
    influential = brightest_first[leverage[brightest_first] > HIGH_LEVERAGE][:MOST_HELD_OUT]
    at_once = max(1, int(HELD_OUT_SHARE * np.count_nonzero(leverage)))
    groups = -(-len(influential) // at_once)
    return [influential[n::groups] for n in range(groups)]


def on_stamps(points: np.ndarray, positions: np.ndarray, basis: Basis) -> np.ndarray:
    """(point, stamp): which points lie on which stamps."""
    return np.abs(points[:, None] - positions).max(2) < stamp_size(basis) / 2 + 1


def _new_variables(
    sigmas: np.ndarray, strength: np.ndarray, positions: np.ndarray, known: np.ndarray, fwhm_px: float
) -> np.ndarray:
    """(variable, 2): on each stamp the strongest significant peak that is not yet known, to a fraction of a pixel."""
    size = sigmas.shape[1]
    rows, columns = np.mgrid[:size, :size] - size // 2
    is_peak = strength == ndimage.maximum_filter(strength, (1, 3, 3))
    significance = ndimage.maximum_filter(sigmas, (1, 3, 3))
    is_peak &= significance > PLAIN_SIGMAS
    known_strength = np.array([_strength_at(point, strength, positions) for point in known])
    found = []
    for s in np.flatnonzero(is_peak.any((1, 2))):
        x, y = positions[s, 0] + columns, positions[s, 1] + rows
        is_near = np.abs(known - positions[s]).max(1) < size
        for (known_x, known_y), own_strength in zip(known[is_near], known_strength[is_near], strict=True):
            distance = np.hypot(x - known_x, y - known_y) / fwhm_px
            is_wing = strength[s] < PSF_WING_SHARE**2 * own_strength
            is_peak[s] &= (distance > DISC_FWHM) & ~(is_wing & (distance < BLEND_FWHM))
        if is_peak[s].any():
            row, column = divmod(int(np.argmax(strength[s] * is_peak[s])), size)
            dx, dy = vertex_offset(strength[s, row], column), vertex_offset(strength[s, :, column], row)
            is_inside = 0 < row < size - 1 and 0 < column < size - 1
            found.append((is_inside, significance[s, row, column], x[row, column] + dx, y[row, column] + dy))
    strongest = max((sigma for _, sigma, _, _ in found), default=0)
    new: list[tuple[float, float]] = []
    # A peak on a stamp's border may be the flank of one that another stamp shows whole, which therefore comes first.
    for _, sigma, new_x, new_y in sorted(found, reverse=True):
        is_apart = all(np.hypot(new_x - x, new_y - y) > DISC_FWHM * fwhm_px for x, y in new)
        if is_apart and sigma > STRONGEST_SHARE * strongest:
            new.append((new_x, new_y))
    return np.array(new, float).reshape(-1, 2).round(2)


def _strength_at(point: np.ndarray, strength: np.ndarray, positions: np.ndarray) -> float:
    """The most that any stamp nearby shows at its nearest pixel to a point. One may see only its wing."""
    size = strength.shape[1]
    nearby = np.flatnonzero(np.abs(point - positions).max(1) < size)
    pixels = np.rint(point - positions[nearby]).astype(int) + size // 2
    columns, rows = pixels.clip(0, size - 1).T
    return float(strength[nearby, rows, columns].max(initial=0))
