"""Hosts among galaxies of known shapes."""

import numpy as np
import pytest

from nn2.classify.hosts import HostFinder
from nn2.sky.sources import SkySources, join_patches


def sky(*rows):
    """Each is x, y, flux, major and minor radius, and the angle. One of the size of the PSF is a star."""
    x, y, flux, major, minor, angle = np.transpose(np.array(rows, float))
    ones = np.ones(len(x))
    return SkySources(
        np.c_[x, y], major > 1.3, ones == 0, np.c_[major, minor, angle], flux[:, None], ones[:, None], 3 * ones
    )


def host(sources, x, y, area_px=1e6):
    return HostFinder(sources, area_px).at(x, y).host


@pytest.mark.parametrize("angle", [0, 0.7, -1.2])
def test_the_host_is_the_galaxy_whose_light_reaches_furthest_towards_the_source(angle):
    along, across = 20 * np.exp(1j * angle), 20j * np.exp(1j * angle)
    sources = sky((0, 0, 1000, 12, 3, angle), (1.35 * along.real, 1.35 * along.imag, 800, 2, 2, 0))
    assert host(sources, along.real, along.imag) == 0
    assert host(sources, across.real, across.imag) == -1


def test_a_knot_is_no_host_and_a_companion_is():
    for flux, expected in (30, 0), (400, 1):
        assert host(sky((0, 0, 1000, 12, 10, 0), (15, 0, flux, 2, 2, 0)), 16, 0) == expected


def test_a_galaxy_that_chance_puts_there_is_no_host():
    crowd = [(x, y, 200, 2, 2, 0) for x in range(20, 200, 20) for y in range(20, 200, 20)]
    assert host(sky((0, 0, 100, 2, 2, 0), *crowd), 6, 0, area_px=200**2) == -1
    assert host(sky((0, 0, 100, 2, 2, 0), *crowd), 1, 0, area_px=200**2) == 0


def test_a_star_is_no_host():
    around = HostFinder(sky((0, 0, 1000, 1.3, 1.3, 0)), 1e6).at(0.5, 0)
    assert (around.host, around.point) == (-1, 0)


def test_an_empty_sky_has_no_host():
    assert host(join_patches([], 2), 5, 5) == -1


def test_a_source_on_the_border_of_two_patches_stands_once():
    left = sky((99.8, 5, 1, 2, 2, 0), (50, 5, 1, 2, 2, 0), (51, 5, 1, 2, 2, 0))
    right = sky((100.1, 5, 1, 2, 2, 0), (150, 5, 1, 2, 2, 0))
    assert join_patches([left, right], 1).xy[:, 0].tolist() == [99.8, 50, 51, 150]
