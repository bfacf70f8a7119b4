"""H-alpha frames that are called H, with a catalogue that has the infrared H."""

import re

import numpy as np
import pytest
from astropy.table import Table

import nn2
import plain_series
from nn2.model.flags import SourceFlag


def test_the_stars_colours_show_the_wrong_passband(tmp_path):
    places = plain_series._apart(np.random.default_rng(1), 30)
    ra, dec = plain_series.View().wcs((150.0, 2.0)).wcs_pix2world(places, 0).T
    j_minus_k = np.random.default_rng(2).uniform(0.3, 0.9, 30)
    infrared = 25 - 2.5 * np.log10(np.geomspace(3000, 60, 30)) - 2.5 * j_minus_k
    stars = Table({"ra": ra, "dec": dec, "Jmag": infrared + j_minus_k, "Hmag": infrared, "Kmag": infrared})
    images = plain_series.write(tmp_path / "images", plain_series.draw(band="H"))
    run = nn2.run(images, tmp_path / "run", catalog=stars, jobs=1)
    (doubt,) = run.doubts
    assert float(re.search(r"colour term of (\S+)", doubt)[1]) == pytest.approx(-2.5, abs=0.05) and 'H = "Ha"' in doubt
    assert len(run.candidates) == 1 and run.candidates["flags"][0] & SourceFlag.UNRELIABLE
