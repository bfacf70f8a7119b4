import numpy as np
import pytest

from nn2.characterise.frames import characterise
from nn2.config import Config
from nn2.errors import InputError
from nn2.model.flags import PixelFlag
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames


def clean_frame(folder, pattern):
    files, _ = find_frames(sorted(folder.glob(pattern))[:1], Config())
    return characterise(read_frame(files[0]))


@pytest.mark.parametrize(("number", "cause"), [(7465, "no stars"), (9014, "stripes")])
def test_bad_kmtnet_frames_are_refused(real_data, number, cause):
    with pytest.raises(InputError, match=cause):
        clean_frame(real_data / "kmtnet-at2015cx/bad", f"*{number}.fits")


@pytest.mark.parametrize("number", [1618, 4243, 5778, 9562])
def test_poor_kmtnet_frames_keep_their_stars(real_data, number):
    assert clean_frame(real_data / "kmtnet-at2015cx/bad", f"*{number}.fits").summary.sources.is_star.sum() >= 3


def test_the_wrapped_kmtnet_star_is_the_only_saturated_one(real_data):
    clean = clean_frame(real_data / "kmtnet-at2015cx/frames", "*5646.fits")
    y, x = np.nonzero(clean.mask & np.uint8(PixelFlag.SATURATED))
    assert 0 < np.hypot(x - 6, y - 134).max() < 5
    assert clean.summary.gain is None


def test_the_noise_of_the_bulge_field_agrees_with_its_gain(real_data):
    clean = clean_frame(real_data / "saao-kb13475/frames", "*0001.fits*")
    summary = clean.summary
    assert summary.gain == summary.meta.gain
    assert summary.noise == pytest.approx(np.sqrt(summary.sky / summary.gain), rel=0.25)
    assert summary.sources.is_star.sum() > 200
    assert not clean.mask[245:260, 246:261].any()
