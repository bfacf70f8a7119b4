import numpy as np
import pytest
from astropy.io import fits

from detrend_support import reduce_folder
from nn2.detrend.cameras import load_cameras
from nn2.errors import UsageError

MINIMAL = """
name = "Twin"
match = [{ INSTRUME = ["twin*"] }]
longitude_deg = -70.7
pixel_scale_arcsec = 0.4

[cards]
chip = ["CCDNUM"]

[[readouts]]
amplifiers = [{ data = "{DATASEC}", overscan = "[41:50,*]" }]

[chips]
1 = { gain = 2.0, saturation = 60000 }
2 = { gain = 4.0, saturation = 60000 }
"""


def test_one_file_adds_a_camera(tmp_path):
    (tmp_path / "twin.toml").write_text(MINIMAL)
    (tmp_path / "in").mkdir()
    pixels = np.full((30, 50), 500, np.uint16)
    pixels[:, :40] += 100
    header = fits.Header({"INSTRUME": "TwinCam", "CCDNUM": 2, "DATASEC": "[40:1,1:30]"})
    fits.writeto(tmp_path / "in" / "a.fits", pixels, header)
    _, _, (frame,) = reduce_folder(tmp_path / "in", load_cameras([tmp_path / "twin.toml"]))
    assert (frame.meta.camera, frame.meta.chip) == ("Twin", 2)
    np.testing.assert_array_equal(frame.pixels, np.full((30, 40), 400))


def test_a_description_replaces_the_shipped_one_of_its_name(tmp_path):
    (tmp_path / "a.toml").write_text(MINIMAL.replace('"Twin"', '"CFH12K"'))
    cameras = load_cameras([tmp_path / "a.toml"])
    assert [camera.name for camera in cameras] == ["CFH12K", "Suprime-Cam Hamamatsu", "Suprime-Cam MIT"]
    assert cameras[0].pixel_scale_arcsec == 0.4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gain = 2.0", "gain = -2.0", "chips.1.gain"),
        ("longitude_deg", "longitude", "longitude_deg: Field required"),
        ("[41:50,*]", "41-50", "a section is"),
        ("[cards]", "crosstalk = [[0, 1], [1, 0]]\n[cards]", "each amplifier"),
        ("[cards]", "[cards", "not TOML"),
    ],
)
def test_a_faulty_description_is_explained(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(MINIMAL.replace(old, new))
    with pytest.raises(UsageError, match=f"a.toml.*{message}"):
        load_cameras([tmp_path / "a.toml"])


def test_a_missing_description_is_explained(tmp_path):
    with pytest.raises(UsageError, match="cannot be read"):
        load_cameras([tmp_path / "none.toml"])
