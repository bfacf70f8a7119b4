"""A variable that helped to fix its own kernels is set free, and the pairs are fitted again."""

import numpy as np
import pytest

import nn2
from nn2 import pipeline
from nn2.steps import vet
from nn2.subtraction import setup, variables
from nn2.vet import field
from plain_series import SUPERNOVA, draw, nearest, pulls, write

FLUX = np.array([3000, 3050, 3100, 3150.0])


@pytest.mark.parametrize(("many_peaks", "whole_vettings"), [(1000, 2), (1, 1)])
def test_among_many_peaks_only_those_on_stamps_are_vetted_twice(tmp_path, monkeypatch, many_peaks, whole_vettings):
    monkeypatch.setattr(variables, "VARIABLE_SIGMAS", np.inf)  # so that only the search can find it
    monkeypatch.setattr(setup, "CLIPPED_LEVERAGE", 0.001)
    monkeypatch.setattr(setup, "HARMLESS_SIGMAS", 0.001)
    monkeypatch.setattr(field, "MANY_PEAKS", many_peaks)
    monkeypatch.setattr(field, "MOST_EARLY_SHARE", 1)
    calls = []
    monkeypatch.setattr(pipeline, "vet_peaks", lambda *arguments: calls.append(1) or vet.vet_peaks(*arguments))
    images = write(tmp_path / "images", draw(stars=8, flux=FLUX))
    run = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", jobs=1)
    assert (run.folder / "nn2.log").read_text().count("refitting with 1 more variable") == 1
    assert len(calls) == whole_vettings
    assert np.abs(pulls(run.lightcurve(nearest(run, *SUPERNOVA)["id"]), FLUX)).max() < 3
