"""The searched sky and the fakes on it, for masks whose area is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from nn2.engine.store.folder import RunFolder
from nn2.errors import NN2Error
from nn2.model.field import EpochInfo, Field, epoch_product
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box, Grid, Patch
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.psf.coadd import Coadd
from nn2.steps.series_products import COADD, StoredCoadd
from nn2.validation.rates.population import Population, loose_lattice, move_onto_hosts
from nn2.validation.rates.sky import SearchedSky
from plain_series import PIXEL_DEG, View

WINDOWS = np.array([[100.0, 130], [400, 490]])


def series(store, field, patch, band, footprints):
    """Epochs that have data in these boxes of the grid."""
    epochs, blank = [], np.zeros(patch.box.shape, np.float32)
    y, x = np.mgrid[patch.box.slices]
    for n, footprint in enumerate(footprints):
        mask = np.where(footprint.contains(x, y), 0, int(PixelFlag.NO_DATA)).astype(np.uint8)
        epochs.append(EpochInfo(f"{band}{n}", "", 0.0, band, 2.0, 1.0, None, {}))
        store.save(epoch_product(patch.name, epochs[-1].id), "0", Epoch(blank, blank + 1, mask, 2.0, None))
    handle = SeriesHandle(field, patch, band, f"series/{patch.name}/{band}", tuple(epochs), np.zeros((0, 2)))
    none = np.zeros((0, 2))
    store.save(handle.product(COADD), "0", StoredCoadd(Coadd(blank, 1.0, 2.0, np.full((50, 3), 9.0), none, none, 4)))
    return handle


def field_of(patches, pixel):
    """Its pixel (0, 0) lies at RA 0."""
    wcs = View(pixel=pixel, shape=(1, 1)).wcs((0.0, 40.0)).to_header_string()
    return Field(Grid(None, wcs, None, tuple(patches)), (), ())


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Field 1 has two tiles, which search x < 300 and, in another band, 350 < x < 400; all at y < 200.

    Field 2 has pixels of twice the size. On the grid of the first it searches 200 < x < 600 and 100 < y < 300.
    """
    whole = Box(0, 0, 400, 200)
    left = Patch("left", Box(0, 0, 264, 200), Box(0, 0, 200, 200))
    right = Patch("right", Box(136, 0, 400, 200), Box(200, 0, 400, 200))
    coarse = Patch("coarse", Box(100, 50, 300, 150), Box(100, 50, 300, 150))
    with RunFolder(tmp_path_factory.mktemp("sky")) as folder:
        store = folder.store
        handles = [
            *(
                series(store, 0, patch, "r", [whole, Box(0, 0, 300, 200), Box(0, 0, 250, 200)])
                for patch in (left, right)
            ),
            series(store, 0, right, "i", [whole, Box(350, 0, 400, 200)]),
            series(store, 1, coarse, "r", [coarse.box] * 2),
        ]
    fields = field_of([left, right], 1), field_of([coarse], 2)
    return SearchedSky(Reduction(fields, tuple(handles), found=(Source(0, 50, 50),)), store)


def test_sky_counts_once_where_two_epochs_of_a_band_have_data(sky):
    in_fine_pixels = [area.size / PIXEL_DEG**2 for area in sky.areas.values()]
    assert in_fine_pixels == pytest.approx([350 * 200, 400 * 200 - 150 * 100], rel=0.005)


def test_a_field_without_wcs_cannot_be_added_to_others(sky):
    first, second = sky.plain.fields
    bare = replace(second, grid=replace(second.grid, wcs=None))
    with pytest.raises(NN2Error, match="Field 2 has no WCS"):
        assert SearchedSky(replace(sky.plain, fields=(first, bare)), sky.store).areas


def test_fakes_are_spread_evenly_over_sky_and_dates_and_enter_every_field_there(sky):
    population, rng = Population(sky, WINDOWS, (20, 24)), np.random.default_rng(1)
    fakes = [fake for _ in range(60) for fake in population.draw(rng)]
    in_first = np.array([(fake.places[0].x, fake.places[0].y) for fake in fakes if fake.places[0].field == 0])
    assert len(in_first) / len(fakes) == pytest.approx(70 / 135, abs=0.02)
    assert not np.any((in_first[:, 0] > 300) & (in_first[:, 0] < 349))

    in_both = [fake.places for fake in fakes if len(fake.places) == 2]
    assert len(in_both) / len(fakes) == pytest.approx(15 / 135, abs=0.02)
    assert [(a.x, a.y) for a, _ in in_both] == [pytest.approx((2 * b.x, 2 * b.y)) for _, b in in_both]

    counts = np.histogram([fake.peak_mjd for fake in fakes], WINDOWS.ravel())[0]
    assert counts / len(fakes) == pytest.approx([0.25, 0, 0.75], abs=0.04)


def test_the_lattice_is_as_dense_at_the_edge_as_within():
    rng, box = np.random.default_rng(1), Box(0, 0, 200, 200)
    nodes = np.concatenate([loose_lattice(rng, box, 48, 6) for _ in range(4000)])
    inside = nodes[box.contains(*nodes.T)]
    density = np.histogram(inside[:, 1], [-0.5, 4.5, 194.5, 199.5])[0] / [5, 190, 5] / 200 / 4000
    assert density == pytest.approx([48**-2] * 3, rel=0.1)


def test_fakes_move_onto_hosts_and_none_is_lost():
    rng = np.random.default_rng(1)
    nodes = loose_lattice(rng, Box(0, 0, 900, 700), 64, 8)
    hosts = rng.uniform(0, 700, (400, 2))
    places, hosted = move_onto_hosts(rng, nodes, hosts, 64, 4)
    assert np.array_equal(places[~hosted], nodes[~hosted])
    assert np.isin(places[hosted], hosts).all()
    assert np.abs(places - nodes).max() < 32
    assert 0.35 < hosted.mean() <= 0.5
    assert pdist(places).min() > 16
