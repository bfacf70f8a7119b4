import numpy as np
import pytest

from nn2.characterise.frames import characterise
from nn2.config import Config
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames
from nn2.register.observations import Observations
from nn2.register.ties import field_stars
from register_scenes import run, to_pixels

CALIBRATION_STARS = """ra,dec,mag
00:56:49.70,-37:01:38.31,16.32
00:56:46.43,-37:02:29.50,17.16
00:56:58.27,-36:58:16.60,15.62
"""


def summaries(paths):
    return [characterise(read_frame(file)).summary for file in find_frames(paths, Config())[0]]


def test_kmtnet_strangers_are_refused_and_three_stars_set_the_wcs(real_data, tmp_path):
    folder = real_data / "kmtnet-at2015cx"
    bad = [next((folder / "bad").glob(f"*.{number}.fits*")) for number in (1618, 9562, 5778, 4243)]
    frames = summaries(sorted((folder / "frames").iterdir())[::8] + bad)
    (tmp_path / "stars.csv").write_text(CALIBRATION_STARS)
    catalog = read_catalog(tmp_path / "stars.csv")
    result = run(frames, catalog=catalog)
    assert [name.split(".")[1] for name in result.refused] == ["1618", "9562"]
    assert all("another field" in reason for reason in result.refused.values())
    stars = to_pixels(result.grid.wcs, np.column_stack([catalog.ra, catalog.dec]))
    offsets = np.array(
        [min(field_stars(result.field, Observations.of(frames)).xy - star, key=np.linalg.norm) for star in stars]
    )
    assert abs(offsets).max() < 2
    assert offsets.mean(axis=0) == pytest.approx(0, abs=0.3)


def test_a_crowded_field_with_no_wcs(real_data):
    frames = summaries(sorted((real_data / "saao-kb13475").glob("**/*.fits*"))[::12])
    result = run(frames)
    assert len(result.placements) == 4
    fitted = [frame for frame in frames if frame.name != result.grid.reference]
    assert all(result.placements[frame.name].matches > len(frame.sources.x) / 2 for frame in fitted)
    assert np.median([result.placements[frame.name].rms_px for frame in fitted]) < 0.1
