"""One more position changes few of the batches in which positions are measured."""

import numpy as np

from nn2.engine.store.keys import make_key
from nn2.photometry.batches import MOST_POSITIONS, Surroundings, batches

SHAPE = 500, 600


def contents(positions):
    others = Surroundings(np.array([[10.0, 10.0]]), positions, fwhm_px=3.0)
    groups = batches(positions, SHAPE)
    return {name: make_key(others.batch_of(positions[rows])) for name, rows in groups.items()}


def test_each_position_is_in_one_small_batch():
    positions = np.vstack([np.random.default_rng(0).uniform(0, 500, (300, 2)), [[-0.4, 499.4]]])
    groups = list(batches(positions, SHAPE).values())
    assert sorted(np.concatenate(groups)) == list(range(301)) and max(map(len, groups)) <= MOST_POSITIONS
    assert [len(each) for each in batches(np.full((40, 2), 7.0), SHAPE).values()] == [40]


def test_one_more_position_changes_only_the_batches_around_it():
    positions = np.random.default_rng(1).uniform(0, 500, (1001, 2))
    before, after = contents(positions[:-1]), contents(positions)
    changed = [name for name in after if after[name] != before.get(name)]
    assert 1 <= len(changed) <= 4 and len(after) > 80


def test_a_position_sees_all_variables_and_only_the_fixed_positions_beside_it_whatever_its_batch():
    fixed = np.array([[100.0, 100.0], [108.0, 100.0], [300.0, 300.0]])
    around = Surroundings(np.array([[400.0, 10.0]]), fixed, fwhm_px=3.0)
    for batch in (fixed[:1], fixed):
        assert around.batch_of(batch).with_others(0).tolist() == [[100, 100], [400, 10], [108, 100]]
