"""The dissected solution of many frames is that of one dense least-squares fit."""

import numpy as np
import pytest

from nn2.register import joint
from nn2.register.joint import Parameters, Sightings, solve_jointly


def strip_of_pointings(pointings, parameters):
    """Eight frames of each. Neighbours share three sources, and a fixed list holds every tenth."""
    rng = np.random.default_rng(1)

    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    lists = []
    for pointing, exposure in np.ndindex(pointings, 8):
        source = 20 * pointing + rng.permutation(23)[:21]
        columns = np.r_[parameters.columns("chip", [1.0] * 2), parameters.columns((pointing, exposure), [3.0] * 6)]
        weight = rng.uniform(1, 2, 21) * (np.arange(21) > 0)
        lists.append(Sightings(source, random(21), weight, random(21, 8), columns, np.array([pointing, exposure / 99])))
    held = np.arange(0, 20 * pointings, 10)
    no_terms = np.zeros((len(held), 0)), np.zeros(0, int)
    return [*lists, Sightings(held, random(len(held)), np.ones(len(held)), *no_terms, np.zeros(2))]


@pytest.mark.parametrize(("leaf_parameters", "sources_at_once"), [(1, 1000), (60, 1000), (1000, 7)])
def test_any_dissection_gives_the_dense_solution(leaf_parameters, sources_at_once, monkeypatch):
    monkeypatch.setattr(joint, "LEAF_PARAMETERS", leaf_parameters)
    monkeypatch.setattr(joint, "SOURCES_AT_ONCE", sources_at_once)
    parameters = Parameters()
    lists = strip_of_pointings(3, parameters)
    count, sources = len(parameters.prior_sigma), 63
    rows, wanted = [np.eye(count, count + sources) / np.c_[parameters.prior_sigma]], [np.zeros(count)]
    for each in lists:
        design = np.zeros((len(each.source), count + sources), complex)
        design[:, each.columns], design[:, count:] = each.terms, -np.eye(sources)[each.source]
        rows.append(design * np.sqrt(each.weight)[:, None])
        wanted.append(-each.values * np.sqrt(each.weight))
    dense = np.linalg.lstsq(np.concatenate(rows), np.concatenate(wanted))[0][:count]
    np.testing.assert_allclose(solve_jointly(lists, parameters.prior_sigma), dense, atol=1e-8)


def test_a_wide_survey_needs_no_larger_matrix_than_a_few_pointings(monkeypatch):
    solve, sides = np.linalg.solve, []

    def recording(matrix, right_sides):
        sides.append(sum(right_sides.shape))
        return solve(matrix, right_sides)

    monkeypatch.setattr(np.linalg, "solve", recording)
    parameters = Parameters()
    solve_jointly(strip_of_pointings(80, parameters), parameters.prior_sigma)
    shared_with_neighbours = 2 * 3
    assert max(sides) <= joint.LEAF_PARAMETERS + shared_with_neighbours + 1
