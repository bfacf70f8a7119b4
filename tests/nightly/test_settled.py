"""A new night judges again only what it may have changed."""

import numpy as np
import pytest

import nn2
from nn2.detect.peaks import MOST_STANDOUTS, Peaks
from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction
from nn2.validation.rendering import Moffat, add_stars
from nn2.vet.detection import Detection
from nn2.vet.settled import settled_detections, stirring_places, taken_over, with_settled
from plain_series import GAIN, SHAPE, SKY, View, nearest, tables_of, work_of, write

PLACES = {"gone": (50.0, 50.0), "again": (178.0, 50.0), "latest": (114.0, 146.0), "lasting": (50.0, 146.0)}
FLARES = {"gone": [2], "again": [3, 8], "latest": [7], "lasting": [4, 5, 6]}
MJD = np.r_[58000.2 + np.arange(8), 57999.2]
"""The frame that comes last was taken first, so that it renumbers all others."""


def frame(n):
    rng = np.random.default_rng(n)
    stars = np.reshape(np.mgrid[34:220:32, 34:190:32].T, (-1, 2)) + np.random.default_rng(0).uniform(-3, 3, (30, 2))
    flares = [PLACES[name] for name, epochs in FLARES.items() if n in epochs]
    light = np.zeros(SHAPE)
    flux = np.r_[np.geomspace(2e5, 1e4, len(stars)), [3000] * len(flares)]
    add_stars(light, Moffat(3.2 + 0.15 * (n % 4), 0.95, n), np.vstack([stars, *flares]), flux)
    header = View().wcs((150.0, 2.0)).to_header()
    header.update({"MJD-AVG": MJD[n], "EXPTIME": 100.0, "FILTER": "r", "GAIN": GAIN})
    return (rng.poisson((light + SKY) * GAIN) / GAIN).astype(np.float32), header


def test_only_a_flare_that_is_over_keeps_its_verdict(tmp_path):
    out = tmp_path / "out"
    run = nn2.run(write(tmp_path / "early", [frame(n) for n in range(8)]), out, jobs=1)
    before = {name: nearest(run, *place)["significance"] for name, place in PLACES.items()}

    tonight = write(tmp_path / "tonight", [frame(8)], "late")
    run = nn2.add(out, tonight, jobs=1)
    after = {name: nearest(run, *place)["significance"] for name, place in PLACES.items()}
    assert [name for name in PLACES if after[name] == before[name]] == ["gone"]
    assert after["again"] > 1.2 * before["again"]
    assert len(run.lightcurve(nearest(run, *PLACES["gone"])["id"])) == 9

    reduction = Store(out).load("reduction", Reduction)
    (gone,) = (each for each in reduction.found if np.hypot(each.x - 50, each.y - 50) < 1)
    assert [epoch.mjd for epoch in reduction.series[0].epochs if epoch.id == gone.epoch] == [pytest.approx(MJD[2])]

    tables = tables_of(out)
    assert not work_of(nn2.add(out, jobs=1)) and tables_of(out) == tables

    run = nn2.run([tmp_path / "early", tonight], out, threshold=6, jobs=1)
    assert nearest(run, *PLACES["gone"])["significance"] != before["gone"]


class Everywhere:
    mask = np.zeros((100, 100), np.uint8)


def detection(significance, rest_sigmas=0.0, peak_epoch=1, x=50.0):
    return Detection(x, 50.0, significance, peak_epoch=peak_epoch, rest_sigmas=rest_sigmas, start=(x, 50.0))


@pytest.mark.parametrize(
    ("bands", "counts"),
    [
        ([[detection(1, peak_epoch=3)]], [1]),
        ([[detection(20)]], [1]),
        ([[detection(20, peak_epoch=3)]], [0]),
        ([[detection(20, rest_sigmas=3)]], [0]),
        ([[detection(5)]], [0]),
        ([[detection(0, peak_epoch=-1)]], [0]),
        ([[detection(1)], [detection(5, x=51.0)]], [0, 0]),
        ([[detection(1)], [detection(5, x=70.0)], []], [1, 0, 0]),
    ],
    ids=["nothing", "over", "last epoch", "lasting", "nearly passes", "unmeasured", "other band", "other place"],
)
def test_what_is_settled(bands, counts):
    settled = settled_detections(bands, [[Everywhere] * 4] * len(bands), 4.0, 5.5)
    assert [len(own) for own in settled] == counts


def test_a_peak_is_vetted_if_it_is_new_or_lasts_or_a_new_epoch_stands_out_beside_it():
    standouts = np.full((5, MOST_STANDOUTS), -1)
    standouts[:, 0] = 1, 1, 3, 1, 1
    peaks = Peaks(xy=np.c_[[10.0, 30, 34, 60, 80], [50.0] * 5], standouts=standouts, is_lasting=np.arange(5) == 4)
    stirring = stirring_places(peaks, np.arange(4) == 3)
    assert stirring.tolist() == [[34, 50], [80, 50]]
    settled = [detection(20, x=30.0), detection(20, x=11.0), detection(20, x=80.0)]
    assert taken_over(peaks, settled, stirring, 4.0) == {0: settled[1]}


def test_a_new_detection_replaces_a_settled_one_however_strong():
    new, settled = detection(6), [detection(50, x=51.0), detection(50, x=70.0)]
    assert with_settled([new], settled, 4.0) == [new, settled[1]]
