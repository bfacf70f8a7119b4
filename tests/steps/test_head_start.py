"""What workers register ahead changes no result, and no task holds the sources of two fields."""

from dataclasses import dataclass, replace

import pytest

from nn2.config import Config
from nn2.engine.context import open_context
from nn2.engine.store.keys import make_key
from nn2.model.frame import FrameSummary
from nn2.register import groups, survey, ties
from nn2.register.observations import Observations, merit_of, without_sources
from nn2.register.survey import register_survey
from nn2.steps import head_start
from nn2.steps.head_start import Founding, StoredObservations, discard_head_start, make_head_start
from register_scenes import Scene, pointing


@dataclass
class Handle:
    frame: FrameSummary
    loads: list

    def summary(self, store):
        self.loads.append(self.frame.name)
        return self.frame


@pytest.fixture(scope="module")
def frames():
    """Two pointings of one field, and one of another."""
    here, there = Scene.make(1, 400, 1200), Scene.make(2, 150, 700, (70.0, -1.5))
    return pointing(here, "a", (-200, 0)) + pointing(here, "b", (190, 0)) + pointing(there, "d", (0, 0), count=4)


@pytest.fixture(scope="module")
def serial(frames):
    return register_survey(Observations.of(frames))


def observed(frames, loads):
    by_name = {frame.name: frame for frame in frames}
    makers = lambda frame: Handle(frame, loads), without_sources, merit_of
    return StoredObservations(*({name: make(frame) for name, frame in by_name.items()} for make in makers))


def work_ahead(frames, folder, monkeypatch):
    """The head start, and the fields whose frames each of its tasks loaded."""
    monkeypatch.setattr(head_start, "FEWEST_FRAMES", 3)
    loads, of_tasks = [], []
    with open_context(folder, Config(jobs=1)) as context:
        monkeypatch.setattr(context.progress, "advance", lambda: (of_tasks.append(set(loads)), loads.clear()))
        _, stored = make_head_start(observed(frames, loads), [], Founding(None, None, ()), "key", context)
        ahead = stored.load(context.store)
        discard_head_start(context.store)
        assert not context.store.names("fields")
    return ahead, ["".join(sorted({name[0] for name in names})) for names in of_tasks]


def test_the_last_task_has_nothing_to_match_or_to_solve(frames, serial, tmp_path, monkeypatch):
    ahead, loaded = work_ahead(frames, tmp_path, monkeypatch)
    assert loaded == ["ab", "d", "ab", "d"]
    monkeypatch.delattr(groups, "compare_stars")
    monkeypatch.delattr(survey, "found_field")
    assert make_key(register_survey(Observations.of(frames), head_start=ahead)) == make_key(serial)


def test_headers_that_mislead_the_head_start_change_nothing(frames, tmp_path, monkeypatch):
    stale = [replace(each, meta=frames[-1].meta) if each.name in ("b0", "d0") else each for each in frames]
    ahead, _ = work_ahead(stale, tmp_path, monkeypatch)
    result = register_survey(Observations.of(stale), head_start=ahead)
    assert "b0" in result.fields[0].placements
    assert make_key(result) == make_key(register_survey(Observations.of(stale)))


def test_a_new_frame_loads_only_its_own_field_and_is_sought_on_no_other(frames, serial, monkeypatch):
    new = next(name for name in ("d0", "d1") if name != serial.fields[1].grid.reference)
    kept = {frame.name: frame.name for frame in frames if frame.name != new}
    loads = []
    monkeypatch.delattr(ties.FieldSky, "_link_anywhere")
    after = register_survey(observed(frames, loads).open(None), previous=[f.renamed(kept) for f in serial.fields])
    assert new in after.fields[1].placements and {name[0] for name in loads} == {"d"}


def test_a_new_frame_with_the_stale_header_of_another_field_finds_its_own(frames, serial):
    stale = replace(frames[-1], name="d9", meta=frames[0].meta)
    after = register_survey(Observations.of([*frames, stale]), previous=serial.fields)
    assert "d9" in after.fields[1].placements
