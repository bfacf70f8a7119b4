"""Detections of one epoch: flares against hits, movers against chance, and bands against each other."""

from types import SimpleNamespace

import numpy as np
import pytest

from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.reduction import Source
from nn2.register.mapping import Mapping
from nn2.register.placement import Placement
from nn2.vet.detection import Detection, Features, Reason
from nn2.vet.hits import OwnFrame, flare_evidence
from nn2.vet.merge import merge_bands
from nn2.vet.movers import Sightings, link_movers
from nn2.vet.verdict import give_verdicts
from star_fields import clean_frame_of, draw

SHAPE, FWHM, NOISE = (41, 41), 2.0, 2.0
PSF = draw((21, 21), 10, 10, 1.0, FWHM)
FLUX_ERROR = NOISE / np.sqrt(np.sum(PSF**2))


def evidence(rng, change, x, y, scene=0.0, others_start_px=0):
    """For a frame that is turned by 90° on the grid."""
    frame = clean_frame_of(np.rot90(change + scene) + rng.normal(0, NOISE, SHAPE), fwhm=FWHM)
    turned = Placement(Mapping(SHAPE, np.array([[0.0, -1], [1, 0]]), np.array([40.0, 0])))
    planes = np.full(SHAPE, NOISE**2), np.zeros(SHAPE, np.uint8), FWHM, None
    planes[1][:, :others_start_px] = PixelFlag.NO_DATA
    others = [Epoch(scene + rng.normal(0, NOISE, SHAPE), *planes) for _ in range(4)]
    psf = SimpleNamespace(fwhm_px=FWHM, image=lambda x, y: PSF)
    return flare_evidence(OwnFrame(frame, turned, Box(0, 0, 41, 41), psf, others), x, y)


def flare(rng, sigmas, scene=0.0):
    x, y = rng.uniform(14, 16, 2)
    return evidence(rng, draw(SHAPE, x, y, sigmas * FLUX_ERROR, FWHM), x, y, scene)


def hit(rng, scene=0.0):
    change, lit = np.zeros(SHAPE), rng.random(3) < (1, 0.7, 0.5)
    change[[15, 15, 16], [15, 16, 15]] = lit * rng.uniform(4, 12, 3) * NOISE
    y, x = (np.average(axis, weights=change) for axis in np.indices(SHAPE))
    return evidence(rng, change, x, y, scene)


def verdicts(evidences):
    """Each is against a hit, and then against specks."""
    features = [Features(flare_evidence=own[0], speck_evidence=tuple(own[1:])) for own in evidences]
    return [each.reason for each in give_verdicts([Detection(0, 0, 8, "", 0, 1, 0, features=f) for f in features], 5.5)]


@pytest.mark.parametrize("scene", [0.0, draw(SHAPE, 18, 13, 6000, 9.0)], ids=["blank sky", "host"])
def test_faint_hits_are_rejected_and_clear_flares_stay(scene):
    rng = np.random.default_rng(1)
    reasons = verdicts([flare(rng, 25, scene) for _ in range(5)] + [hit(rng, scene) for _ in range(80)])
    assert reasons[:5] == [""] * 5
    assert set(reasons[5:]) <= {Reason.COSMIC_RAY, Reason.LIKE_A_HIT}


def test_a_hit_is_known_at_the_edge_of_the_other_epochs():
    change = np.zeros(SHAPE)
    change[[15, 15, 16], [15, 16, 15]] = 10 * NOISE
    assert evidence(np.random.default_rng(1), change, 15.3, 15.3, others_start_px=13)[0] < -5


def test_a_faint_flare_is_believed_only_in_a_series_without_hits():
    assert verdicts([[2.0]]) == [""]
    assert verdicts([[2.0]] + [[-10.0]] * 30)[0] == Reason.LIKE_A_HIT


def speck(rng, sigmas):
    x, y = rng.uniform(14, 16, 2)
    return evidence(rng, draw(SHAPE, x, y, 0.7 * sigmas * FLUX_ERROR, 0.65 * FWHM), x, y)


def test_specks_are_rejected_where_they_abound_and_a_clear_flare_among_them_stays():
    rng = np.random.default_rng(2)
    reasons = verdicts([flare(rng, 100)] + [speck(rng, sigmas) for sigmas in np.geomspace(10, 40, 25)])
    assert reasons[0] == "" and all(reasons[1:])


def test_many_faint_flares_do_not_pass_for_a_crop_of_specks():
    rng = np.random.default_rng(3)
    assert verdicts([flare(rng, sigmas) for sigmas in np.geomspace(8, 30, 30)]).count("") >= 29


def test_a_source_that_is_sharper_than_the_psf_stays_in_a_series_without_specks():
    assert verdicts([[40.0, 5.0, -10.0, 20.0]]) == [""]


def sightings(rng, unrelated, tracks=(), epochs=9):
    rows = [(*rng.uniform(0, 500, 2), rng.integers(epochs), rng.uniform(1, 3)) for _ in range(unrelated)]
    for x, y, dx, dy, seen in tracks:
        rows += [(*rng.normal((x + n * dx, y + n * dy), 0.1), n, 2) for n in seen]
    x, y, epoch, flux = np.transpose(rows)
    extent = np.tile([[0, 0], [500, 500]], (len(x), 1, 1))
    return Sightings(np.c_[x, y], 60000 + epoch / 50, np.full(len(x), "r"), flux, np.ones(len(x), bool), extent)


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_sources_are_not_linked_and_movers_among_them_are(seed):
    tracks = [(100, 100, 8, 3, range(9)), (400, 50, -5, 20, [0, 1, 3, 4, 7])]
    numbers = link_movers(sightings(np.random.default_rng(seed), 400, tracks), 500**2)
    assert numbers.tolist() == [0] * 400 + [1] * 9 + [2] * 5


def test_three_points_are_a_track_only_in_a_quiet_field():
    track = [(100, 100, 8, 3, [2, 3, 5])]
    assert link_movers(sightings(np.random.default_rng(1), 10, track), 500**2)[-3:].tolist() == [1] * 3
    assert not link_movers(sightings(np.random.default_rng(1), 400, track), 500**2).any()


@pytest.mark.parametrize(
    ("significance", "reason", "epoch", "verdict"),
    [(6, Reason.DIPOLE, "", Reason.DIPOLE), (30, Reason.DIPOLE, "", ""), (6, Reason.COSMIC_RAY, "e1", "")],
)
def test_a_source_is_judged_on_all_bands(significance, reason, epoch, verdict):
    others = [Source(0, 10.2, 10, 7, band, epoch, reason) for band in "gi"]
    (merged,) = merge_bands([Source(0, 10, 10, significance, "r"), *others], {0: 3.0}, 5.5)
    assert merged.reason == verdict


def test_a_mover_on_three_frames_is_linked_however_many_pointings_the_night_has():
    rng, side, rows, visits = np.random.default_rng(0), 125, [], []
    for band, pointing in np.ndindex(3, 36):
        low, days = 0.82 * side * np.array(divmod(pointing, 6)), 0.02 * (band + pointing / 36)
        mover = low + 50 + 400 * days + rng.normal(0, 0.05, 2)
        rows += [mover, *(low + rng.uniform(0, side, (2, 2)))]
        visits += [(days, band, *low, *(low + side))] * 3
    days, band, *corners = np.transpose(visits)
    extent, ones = np.transpose(corners).reshape(-1, 2, 2), np.ones(len(rows))
    numbers = link_movers(Sightings(np.array(rows), 60000 + days, band, ones, ones > 0, extent), side**2, 26)
    of_movers = numbers[::3].reshape(3, 36)
    assert np.mean((of_movers > 0).all(axis=0)) > 0.9
    assert len(set(numbers) - set(of_movers.ravel()) - {0}) <= 1
