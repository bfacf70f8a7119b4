"""What all the kernels of a series have in common, and when it must be chosen anew."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from nn2.errors import FitError
from nn2.model.frame import Epoch
from nn2.psf.coadd import Coadd, epoch_depths
from nn2.psf.model import MODEL_ERROR, Psf
from nn2.psf.reach import BLEND_FWHM, CORE_FWHM, DISC_FWHM
from nn2.subtraction.basis import Basis, choose_basis
from nn2.subtraction.clipping import LEAST_TRUSTED
from nn2.subtraction.differential_sky import with_sky_levels
from nn2.subtraction.fit import LEAST_STAMPS, Side
from nn2.subtraction.pair_sums import imitated_shares
from nn2.subtraction.stamp_maps import MOST_TRUSTED_EPOCHS
from nn2.subtraction.stamps import NO_POSITIONS, choose_stamps, cut_stamps, with_variables
from nn2.subtraction.variables import Screening, find_variables, on_stamps, sample_of_epochs
from nn2.subtraction.views import views_of

LEAST_RADIUS_SHARE = 0.8
"""A basis with this share of the radius that the seeing now calls for still holds the wings."""
CLIPPED_LEVERAGE = 0.07
"""A stamp with less is clipped from a pair before it has moved that pair's flux by a quarter of its error."""
HARMLESS_SIGMAS = 0.5
FEW_STAMPS = 5
"""Of more stamps, the hosts and neighbours of the variables can fix the kernel."""
MOST_DISAGREEMENT = 0.05
"""If so few sources differ by this fraction beyond their noise, more than one of them varies."""
MOST_NAMED_SHARE = 0.5
"""Positions that would free more of the stamps than this are a list of stars to check, not of variables."""
RESCREENED_EPOCHS = MOST_TRUSTED_EPOCHS + 2
"""Added epochs are screened beside so many of the earlier ones: enough, with one to spare, to outvote a defect."""


@dataclass(frozen=True)
class KernelSetup:
    """The basis and the stamps of a series."""

    basis: Basis
    stamps: np.ndarray
    """(stamp, 2): x and y on the patch."""
    preference: tuple[str, ...]
    """The epochs that it was chosen for, from the best partner to the worst."""
    variables: np.ndarray = field(default_factory=NO_POSITIONS.copy)
    """(variable, 2): point sources on the stamps whose flux is free in every fit."""
    leverage: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(stamp,): how much of a change in each goes into a typical kernel."""
    recipe: str = ""
    """A key of what it was made from, but for the epochs."""
    photon_factor: float = 1.0
    """On the photon noise that the PSFs' gains predict."""

    def side(self, epoch: Epoch, psf: Psf) -> Side:
        """An epoch's stamps, ready for a fit."""
        psf = psf.with_photon_noise(self.photon_factor)
        stamps = with_sky_levels(cut_stamps(epoch, psf, self.stamps, self.basis), epoch, self.basis)
        return Side(with_variables(stamps, psf, self.stamps, self.variables), psf)

    def with_free(self, points: np.ndarray, fwhm_px: float) -> "KernelSetup":
        """The same with more variables, (point, 2)."""
        return replace(self, variables=np.vstack([self.variables, points[~self._is_free(points, fwhm_px)]]))

    def _is_free(self, points: np.ndarray, fwhm_px: float) -> np.ndarray:
        return KDTree(self.variables).query(points)[0] < CORE_FWHM * fwhm_px

    def absorbed_share(self, points: np.ndarray, coadd: Coadd, fwhm_px: float) -> np.ndarray:
        """(point,): how much of a variable at each point the kernels would take up."""
        is_free = self._is_free(points, fwhm_px)
        shares = on_stamps(points, self.stamps, self.basis) * self.leverage * ~is_free[:, None]  # (point, stamp)
        for stamp in np.flatnonzero(np.any(shares > MODEL_ERROR, axis=0)):
            near = np.flatnonzero(shares[:, stamp])
            shares[near, stamp] *= imitated_shares(coadd.image, self.stamps[stamp], points[near], self.basis, fwhm_px)
        return shares.sum(axis=1)

    def is_steered_by(self, points: np.ndarray, significance: np.ndarray, coadd: Coadd, fwhm_px: float) -> np.ndarray:
        """(point,): the variables whose curves would change if they were set free."""
        share = self.absorbed_share(points, coadd, fwhm_px)
        return (share > CLIPPED_LEVERAGE) & (share * significance > HARMLESS_SIGMAS)

    def variables_to_free(
        self, coadd: Coadd, epochs: Sequence[Epoch], psfs: Sequence[Psf], names: Sequence[str], radius: int | None
    ) -> np.ndarray | None:
        """(variable, 2): those that would steer the kernels of a series that has grown. None if it needs a new setup.

        The known variables are free from the start, so the stamps are usually screened in one round.
        """
        wanted = choose_basis([psf.longest_fwhm_px for psf in psfs], coadd.image.shape, radius)
        if self.basis.radius < LEAST_RADIUS_SHARE * wanted.radius:
            return None
        corrected = [psf.with_photon_noise(self.photon_factor) for psf in psfs]
        is_new = ~np.isin(names, self.preference)
        screening = _screen_all_views(epochs, corrected, self.stamps, self.basis, self.variables, is_new)
        if not _fix_a_flux_scale(screening, self.stamps, coadd.fwhm_px):
            return None
        return screening.variables[self.absorbed_share(screening.variables, coadd, coadd.fwhm_px) > CLIPPED_LEVERAGE]


def set_up_kernels(
    coadd: Coadd,
    epochs: Sequence[Epoch],
    psfs: Sequence[Psf],
    names: Sequence[str] = (),
    *,
    radius: int | None = None,
    named: np.ndarray = NO_POSITIONS,
    targets: np.ndarray = NO_POSITIONS,
) -> KernelSetup:
    """Choose the basis and the stamps of a series, and find the variables on those.

    Parameters
    ----------
    coadd, epochs, psfs
        Of the series.
    names
        Of the epochs, for the list of best partners.
    radius
        Of the kernels, in pixels. Default: from the range of seeing.
    named, targets : ndarray, shape (position, 2)
        In pixels of the patch: what the user asked for. A target is free, however many others are named.

    Returns
    -------
    KernelSetup
    """
    basis = choose_basis([psf.longest_fwhm_px for psf in psfs], coadd.image.shape, radius)
    stamps = choose_stamps(coadd, epochs, basis)
    at_a_core = np.linalg.norm(named[:, None] - stamps, axis=2) < DISC_FWHM * coadd.fwhm_px
    if at_a_core.any(0).sum() > MOST_NAMED_SHARE * len(stamps):
        named = NO_POSITIONS
    known, is_new = np.vstack([named, targets]), np.ones(len(epochs), bool)
    screen = partial(_screen_all_views, epochs, basis=basis, known=known, is_new=is_new)
    screening = screen(psfs, stamps, test_gain=True)
    factor = screening.photon_factor
    corrected = [psf.with_photon_noise(factor) for psf in psfs]
    if factor != 1:
        screening = screen(corrected, stamps)
    if not _fix_a_flux_scale(screening, stamps, coadd.fwhm_px):
        stamps, screening = _without_the_bad_one(stamps, partial(screen, corrected), coadd.fwhm_px)
    preference = tuple(names[n] for n in np.argsort(-epoch_depths(epochs, psfs), kind="stable")) if names else ()
    return KernelSetup(basis, stamps, preference, screening.variables, screening.leverage, photon_factor=factor)


def _screen_all_views(
    epochs: Sequence[Epoch],
    psfs: Sequence[Psf],
    stamps: np.ndarray,
    basis: Basis,
    known: np.ndarray,
    is_new: np.ndarray,
    test_gain: bool = False,
) -> Screening:
    """One template shows only its own part of a patch, so each part has its own. The richest tests the gain.

    ``is_new``, (epoch,), marks those that the stamps have not been screened for. A part without any is left alone.
    """
    variables = known[on_stamps(known, stamps, basis).any(1)]
    leverage, scatter, factor = np.zeros(len(stamps)), 0.0, 1.0
    for view in views_of(epochs, stamps):
        new, earlier = view.epochs[is_new[view.epochs]], view.epochs[~is_new[view.epochs]]
        if not len(new):
            continue
        sample = np.union1d(sample_of_epochs(new), sample_of_epochs(earlier, RESCREENED_EPOCHS))
        own_epochs, own_psfs = [epochs[n] for n in sample], [psfs[n] for n in sample]
        is_first = test_gain and not leverage.any()
        screening = find_variables(own_epochs, own_psfs, stamps[view.stamps], basis, variables, test_gain=is_first)
        is_known = (screening.variables[:, None] == variables).all(2).any(1)
        variables = np.vstack([variables, screening.variables[~is_known]])
        leverage[view.stamps] = np.maximum(leverage[view.stamps], screening.leverage)
        scatter = max(scatter, screening.scatter)
        if is_first:
            factor = screening.photon_factor
    if (seen := np.flatnonzero(leverage)).size:  # a stamp that no template shows counts like those as bright
        leverage = np.interp(np.arange(len(stamps)), seen, leverage[seen])
    return Screening(variables, leverage, scatter, factor)


def on_sources(positions: np.ndarray, coadd: Coadd) -> np.ndarray:
    """Those that lie on a source of the coadd, whose slight variation no search may see. The others steer nothing."""
    return positions[KDTree(coadd.sources[:, :2]).query(positions)[0] < coadd.fwhm_px]


def _fix_a_flux_scale(screening: Screening, stamps: np.ndarray, fwhm_px: float, needed: int = LEAST_TRUSTED) -> bool:
    """Among very few sources, so many must be constant: else nothing says which of them vary."""
    if not LEAST_STAMPS <= len(stamps) <= FEW_STAMPS:
        return True
    distance = np.linalg.norm(screening.variables[:, None] - stamps, axis=2)
    constant = int(np.count_nonzero(np.all(distance > BLEND_FWHM * fwhm_px, 0)))
    return constant >= needed and screening.scatter <= MOST_DISAGREEMENT


def _without_the_bad_one(
    stamps: np.ndarray, screen: Callable[[np.ndarray], Screening], fwhm_px: float
) -> tuple[np.ndarray, Screening]:
    """One stamp on a bad sky can make a few disagree. It goes if three of the others then agree."""
    fewer = [np.delete(stamps, n, axis=0) for n in range(len(stamps) if len(stamps) > LEAST_STAMPS else 0)]
    trials = [(each, screen(each)) for each in fewer]
    agreeing = [(each, own) for each, own in trials if _fix_a_flux_scale(own, each, fwhm_px, LEAST_STAMPS)]
    if not agreeing:
        raise FitError(f"too few constant stars: no two of its {len(stamps)} sources agree on a flux scale")
    return min(agreeing, key=lambda trial: trial[1].scatter)
