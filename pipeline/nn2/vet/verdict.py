"""The one rule that decides on a detection: each explanation has odds against a variable point source.

The features give each explanation's evidence, and the other detections of the series give its prior. The score is the
chance that is left for the source, and the reason is the likeliest of the others. All odds are natural logarithms.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from nn2.numerics.chance import PLAIN_SIGMAS, UNLIKELY_SIGMAS
from nn2.photometry.structured_sky import ROUGH_VARIANCE
from nn2.vet.detection import Detection, Features, Reason

RIPPLE_SHARE = 0.6
"""Of its χ², an artefact's other parts have this share: the detection is the strongest of them."""
LEAST_LIT_SHARE = 0.4
"""A dark defect never has this share of its change as light."""
NEGATIVE_CHANCE = 0.02
"""Of real sources that are barely significant, at most this share is lost because noise took them below zero."""
ESCAPES = 0.25
"""For each noisy pixel that is caught, so many swing mostly upwards and pass."""
CALM_RING_ODDS = 7.0
"""Against a ghost, for each unit by which its ring scatters less. One ghost in a hundred has a ring like blank sky."""
MOST_RESTLESS = 2.5
"""A ring that scatters more holds the residuals of stars, or sky so rough that the errors allow for it already."""
HIT_COST = 50.0
"""A series can have thousands of hits, so each weighs this many times in the prior: else one in fifty would pass."""
STRAY_SPECKS = 1
"""So many in a series may be sources for which the PSF is too broad."""
ROWS_PER_EPOCH = 0.002
"""How often a satellite leaves a row of points in one epoch of a patch."""
_PRIOR_ROUNDS = 10
_CERTAIN = 1e30


def give_verdicts(detections: Sequence[Detection], threshold: float) -> list[Detection]:
    """Give each detection of one series its score and, if that is under a half, its reason.

    Parameters
    ----------
    detections
        With their features.
    threshold
        The significance at which noise and a source are equally likely, in Gaussian sigmas.

    Returns
    -------
    list of Detection
        In the same order.
    """
    if not detections:
        return []
    significance = np.array([each.significance for each in detections])
    rows = [_evidence(each.features, threshold) for each in detections]
    evidence = {reason: np.fmax([row[reason] for row in rows], -np.inf) for reason in rows[0]}
    row_chance, streak_ratio = np.transpose(
        [(each.features.row_chance, each.features.streak_ratio) for each in detections]
    )
    odds = {
        Reason.FAINT: _noise_odds(significance, threshold),
        Reason.SATURATED: np.array([_CERTAIN if each.features.is_saturated else -np.inf for each in detections]),
        Reason.LIKE_A_HIT: _hit_odds(detections, threshold),
        Reason.TRAIL: np.fmax(np.log(ROWS_PER_EPOCH / (row_chance + np.finfo(float).tiny)), -np.inf),
        Reason.BAD_EPOCH: np.fmax(PLAIN_SIGMAS**2 * (streak_ratio - 1), -np.inf),
    }
    scores, chances = np.zeros(len(detections)), dict.fromkeys(evidence, np.zeros(len(detections)))
    # A prior matters only where the evidence is weak, so it is taken from those that are little above the threshold.
    is_marginal = special.expit(-odds[Reason.FAINT]) * special.expit(2 * threshold - significance)
    # The priors are the shares that the verdicts themselves give.
    for _ in range(_PRIOR_ROUNDS if len(detections) > 1 else 1):
        log_sources = np.log1p(_of_others(is_marginal * scores))
        for reason, own in evidence.items():
            odds[reason] = own + np.log1p(_of_others(chances[reason])) - log_sources
        odds[Reason.LIKE_NOISE] = _escape_density(significance, chances[Reason.NOISY], threshold) - log_sources
        against = special.logsumexp(list(odds.values()), axis=0)
        scores = special.expit(-against)
        chances = {reason: is_marginal * special.expit(odds[reason]) for reason in evidence}
    return [
        _with_verdict(each, float(scores[n]), {reason: float(own[n]) for reason, own in odds.items()})
        for n, each in enumerate(detections)
    ]


def fault_odds(fault_chi2: float, dof: float, signal_chi2: float) -> float:
    """For an artefact, whose fault is as strong as its point source, against a source that has none."""
    of_source = np.sqrt(dof)
    # An artefact shows its fault plainly, however faint it is.
    gap = np.maximum(np.sqrt(dof + signal_chi2) - of_source, PLAIN_SIGMAS)
    return float(gap * (np.sqrt(fault_chi2) - of_source - gap / 2))


def _noise_odds(significance: np.ndarray, threshold: float) -> np.ndarray:
    return (threshold**2 - significance**2) / 2


def _evidence(features: Features, threshold: float) -> dict[Reason, float]:
    """The Bayes factors of the artefacts. One that has two conditions is as likely as the weaker."""
    signal = features.signal_chi2
    # The fit of the position takes up two of the five modes. A map's largest of many places counts as two.
    misshapen = [
        fault_odds(features.misshapen_chi2, features.misshapen_dof, signal),
        fault_odds(features.along_chi2, 3, signal),
        fault_odds(features.ripple_chi2, 2, RIPPLE_SHARE * signal),
    ]
    dipole = [
        fault_odds(features.lobe_chi2, 1, features.lobe_signal_chi2),
        -fault_odds(features.summed_share * signal, 0, signal),
    ]
    is_deep = UNLIKELY_SIGMAS * (features.depth_sigmas - UNLIKELY_SIGMAS)
    never_shines = np.sqrt(signal) * (LEAST_LIT_SHARE - features.lit_share)
    swings_below = np.log(NEGATIVE_CHANCE / np.maximum(features.negative_chance, np.finfo(float).tiny))
    above_chance = features.ring_scatter - np.sqrt(ROUGH_VARIANCE)
    is_restless = np.maximum(PLAIN_SIGMAS**2 * above_chance, CALM_RING_ODDS * above_chance)
    above_ring = features.noise_sigmas / np.clip(features.ring_scatter, 1, MOST_RESTLESS)
    without_ghost = np.hypot(above_ring, features.other_bands_sigmas)
    without_swings = np.hypot(features.positive_sigmas, features.other_bands_sigmas)
    return {
        Reason.EXTENDED: np.fmax.reduce(misshapen),
        Reason.DIPOLE: np.fmax.reduce(dipole),
        Reason.DARK: np.minimum(is_deep, never_shines),
        Reason.NOISY: np.minimum(swings_below, _noise_odds(without_swings, threshold)),
        Reason.GHOST: np.minimum(is_restless, _noise_odds(without_ghost, threshold)),
    }


def _of_others(chances: np.ndarray) -> np.ndarray:
    """For each detection, how many of the others are of a kind. None is its own prior."""
    return np.maximum(chances.sum(axis=-1, keepdims=True) - chances, 0)


def _hit_odds(detections: Sequence[Detection], threshold: float) -> np.ndarray:
    """For those that were weighed in their own frames. The priors are the series' shares of flares, hits and specks.

    Any frame has hits. Specks count only as far as the series shows several.
    """
    kinds = 1 + max(len(each.features.speck_evidence) for each in detections)
    for_flare = np.full((kinds, len(detections)), np.nan)
    for n, each in enumerate(detections):
        own = each.features.flare_evidence, *each.features.speck_evidence
        # What the other epochs show beyond 2σ counts for a source: a hit leaves them constant.
        for_flare[: len(own), n] = np.array(own) + max(each.rest_sigmas**2 - 2**2, 0) / 2
    is_weighed, for_hits = np.isfinite(for_flare[0]), np.fmax(-for_flare, -np.inf)
    is_sharp = np.array([each.features.if_faint == Reason.COSMIC_RAY and each.epoch >= 0 for each in detections])
    is_faint = np.array([each.significance < threshold for each in detections])
    is_speck = (np.arange(kinds) > 0)[:, None]
    known_hits, hits = np.count_nonzero(is_sharp & is_faint) * ~is_speck, np.zeros_like(for_hits)
    for _ in range(_PRIOR_ROUNDS if len(detections) > 1 else 1):
        other_hits, other_flares = _of_others(hits) + known_hits, _of_others(is_weighed - hits.sum(axis=0))
        odds = for_hits + np.log((1 / HIT_COST + other_hits) / (1 + other_flares))
        hits = np.exp(odds - np.logaddexp(0, np.logaddexp.reduce(odds)))
    # A faint flare differs little from a speck, so only plain specks show that a series has any.
    is_plain_speck = np.any(is_speck & (for_hits > np.maximum(np.log(HIT_COST), for_hits[0])), axis=0)
    by_chance = STRAY_SPECKS + np.count_nonzero(is_weighed) / HIT_COST
    other_specks = np.minimum(other_hits, np.maximum(_of_others(is_plain_speck) - by_chance, 0))
    weights = np.where(is_speck, HIT_COST * other_specks, 1 + HIT_COST * other_hits)
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(for_hits + np.log(weights / (1 + other_flares)))


def _escape_density(significance: np.ndarray, caught: np.ndarray, threshold: float) -> np.ndarray:
    """How many noisy pixels that swung mostly upwards are as significant, over the chance that a source is.

    ``caught`` is the chance that each detection is one that did not. Their significances fall off exponentially above
    the threshold, and those far above it never escape. Those of sources fall off as the inverse square.
    """
    excess = np.maximum(significance - threshold, 0)
    marginal = caught * np.exp(-((excess / 2) ** 4))
    tail = (marginal @ excess + 1 / 2) / (marginal.sum() + 1)
    of_sources = threshold / (threshold + excess) ** 2
    with np.errstate(divide="ignore"):
        return np.log(ESCAPES * _of_others(marginal) / tail / of_sources) - excess / tail


def _with_verdict(detection: Detection, score: float, odds: dict[Reason, float]) -> Detection:
    if score > 1 / 2:
        return replace(detection, score=score, reason="")
    features, likeliest = detection.features, max(odds, key=odds.__getitem__)
    is_faint = odds[Reason.FAINT] > 0
    if odds[Reason.TRAIL] > 0 and not features.is_saturated:
        reason = str(Reason.TRAIL)
    elif likeliest == Reason.EXTENDED and (not is_faint or features.if_faint in (Reason.RESIDUAL, Reason.DIPOLE)):
        reason = features.if_misshapen
    elif is_faint and likeliest != Reason.SATURATED:
        reason = features.if_faint
    elif likeliest == Reason.LIKE_A_HIT:
        is_sure = features.flare_evidence < -np.log(HIT_COST)
        reason, detection = Reason.COSMIC_RAY if is_sure else likeliest, replace(detection, epoch=detection.peak_epoch)
    else:
        reason = likeliest
    return replace(detection, score=score, reason=str(reason))
