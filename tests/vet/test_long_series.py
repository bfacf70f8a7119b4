"""A long series is vetted on few epochs and pairs, with the verdicts of all."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.solver.graph import components
from nn2.subtraction.cutouts import telling_epochs
from nn2.subtraction.pairs import FEW_EPOCHS, thinned
from nn2.vet import long_series
from nn2.vet.detection import Reason
from nn2.vet.judge import vet_peak
from synthetic_series import Night, bumps_of, draw_all, peaks_of, photometer_of, star_field, subtract_all

EPOCHS, SHAPE = 32, (170, 190)
FLARE, WEAK, HIT = (50.2, 40.7), (130.6, 60.1), (90.0, 120.0)


@pytest.fixture(scope="module")
def searched():
    nights = [Night(2.8 + 0.2 * (n % 5), extra=[(*WEAK, 130 * (n >= EPOCHS / 2))]) for n in range(EPOCHS)]
    nights[21].extra.append((*FLARE, 700))
    epochs = draw_all(star_field(9, SHAPE, avoid=[FLARE, WEAK, HIT]), nights, shape=SHAPE)
    epochs[9].pixels[120, 90:92] += 250
    photometer = photometer_of(subtract_all(epochs))
    return photometer, peaks_of(photometer)


def index_of(peaks, place):
    distance = np.hypot(*(peaks.xy - place).T)
    assert distance.min() < 2
    return distance.argmin()


@pytest.mark.parametrize(("place", "epoch", "most_epochs"), [(FLARE, 21, 12), (HIT, 9, 12), (WEAK, -1, EPOCHS)])
def test_the_verdict_is_that_of_all_pairs(searched, monkeypatch, place, epoch, most_epochs):
    photometer, peaks = searched
    index, used = index_of(peaks, place), []

    def counting(part, *arguments):
        used.append((len(part.units), len(part.series.kernels)))
        return vet_peak(part, *arguments)

    monkeypatch.setattr(long_series, "vet_peak", counting)
    found, exact = (
        vet(photometer, peaks, index, bumps_of(photometer), 5.5, True) for vet in (long_series.vet_in_series, vet_peak)
    )
    assert (found.reason, found.epoch) == (exact.reason, epoch)
    assert bool(found.reason) == (place == HIT)
    assert found.significance == pytest.approx(exact.significance, rel=0.07, abs=0.5)
    assert np.max(used, 0)[0] == most_epochs and np.max(used, 0)[1] <= 7.5 * most_epochs


def test_a_faint_residual_in_the_sample_does_not_settle_what_the_other_epochs_show(searched, monkeypatch):
    def residual_in_the_sample(part, *arguments):
        found = vet_peak(part, *arguments)
        return found if len(part.units) == EPOCHS else replace(found, significance=2.0, reason=Reason.RESIDUAL)

    photometer, peaks = searched
    monkeypatch.setattr(long_series, "vet_peak", residual_in_the_sample)
    peaks = replace(peaks, is_fixed=np.zeros(len(peaks), bool))
    assert (
        long_series.vet_in_series(photometer, peaks, index_of(peaks, WEAK), bumps_of(photometer), 5.5, True).score > 0.9
    )


def test_the_search_names_the_epoch_that_stands_out(searched):
    peaks = searched[1]
    assert peaks.standouts[index_of(peaks, FLARE)].tolist() == [21, -1, -1, -1, -1, -1]


def test_thinning_never_splits_the_graph():
    linked = np.kron(np.eye(2, dtype=bool), ~np.eye(10, dtype=bool))
    linked[0, 19] = linked[19, 0] = True
    depths = np.r_[0, np.ones(18), 0]
    assert not components(thinned(linked, depths, 2)).any()
    assert thinned(~np.eye(20, dtype=bool), depths, 2).sum() <= 2 * 3 * 20


@pytest.mark.parametrize(("place", "epoch"), [(FLARE, 21), (HIT, 9)])
def test_abridged_stamps_show_the_epoch_that_stands_out(searched, place, epoch):
    series = searched[0].series
    shown = telling_epochs(series, *place)
    assert len(shown) == FEW_EPOCHS < EPOCHS
    assert {epoch, series.depths.argmax()} <= set(shown)
