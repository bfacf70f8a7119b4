"""The screening of the stamps stops early, and screens added epochs beside a few earlier ones."""

import numpy as np
import pytest

from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.subtraction import setup, variables
from synthetic_series import Night, draw_all, star_field

STARS = sorted(star_field(), key=lambda star: -star[2])


def series_with(changes, count):
    """``changes`` has for some stars, by their rank, the fraction that each epoch adds."""
    nights = [
        Night(3.5 + 0.1 * (n % 4), extra=[(*STARS[k][:2], own[n] * STARS[k][2]) for k, own in changes.items()])
        for n in range(count)
    ]
    epochs = draw_all(STARS, nights)
    coadd = make_coadd(epochs)
    return coadd, epochs, [fit_psf(epoch, coadd.stars, 12) for epoch in epochs]


def calls_of(module, name, monkeypatch):
    calls, function = [], getattr(module, name)

    def recorded(*arguments, **keywords):
        calls.append(arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(module, name, recorded)
    return calls


@pytest.mark.parametrize(("changes", "rounds"), [({3: [0, 0.1, 0.2]}, 1), ({3: [0, 0.2, 0.4], 20: [0, 0.05, 0.1]}, 2)])
def test_among_many_constant_stars_the_maps_are_made_again_only_for_a_variable_that_waits(changes, rounds, monkeypatch):
    calls = calls_of(variables._Trial, "variation", monkeypatch)
    series = series_with(changes, 3)
    found = setup.set_up_kernels(*series)
    np.testing.assert_allclose(found.variables, [STARS[k][:2] for k in changes], atol=0.5)
    assert len(calls) == rounds
    known_before = setup.set_up_kernels(*series, targets=found.variables)
    np.testing.assert_allclose(found.leverage, known_before.leverage, rtol=1e-6)


def test_a_star_that_varies_in_added_epochs_is_found_beside_a_few_of_the_earlier_ones(monkeypatch):
    coadd, epochs, psfs = series_with({0: [0] * 9 + [0.2, 0.2]}, 11)
    names = [str(n) for n in range(11)]
    first = setup.set_up_kernels(coadd, epochs[:9], psfs[:9], names[:9])
    assert not len(first.variables)
    calls = calls_of(setup, "find_variables", monkeypatch)
    np.testing.assert_allclose(first.variables_to_free(coadd, epochs, psfs, names, None), [STARS[0][:2]], atol=0.5)
    assert [len(sample) for sample, *_ in calls] == [6 + 2]
    assert not len(first.variables_to_free(coadd, epochs[:9], psfs[:9], names[:9], None))
    assert len(calls) == 1
