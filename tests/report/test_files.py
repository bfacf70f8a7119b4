import io
import re
import shutil

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from PIL import Image

import nn2
from nn2.engine.store.files import OutputFiles
from nn2.output.report.page import Picture, Section, write_simple_page
from nn2.output.report.pictures import colour_picture, field_picture, stamp_sheet, strongest_difference
from nn2.steps.report_hosts import colour_bands
from small_run import report_again


def test_only_what_changed_is_made_again(small, tmp_path):
    folder = small.copy(tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in (folder / "report").rglob("*.*")}
    run = nn2.open_run(folder)
    assert len(before) == 2 * len(run.candidates) + len(run.rejected) + 2
    assert report_again(folder) == 0

    added = set(nn2.measure_at(folder, at_pixel=[(200, 40)]).candidates["id"]) - set(run.candidates["id"])
    report_again(folder)
    new = {path.name for path in (folder / "report").rglob("*.*") if before.get(path) != path.stat().st_mtime_ns}
    (id,) = added
    assert sorted(re.sub("-.*[.]", ".", name) for name in new) == [f"c{id}.jpg", f"c{id}.js"]


def test_stamps_have_y_upwards_and_show_missing_data():
    images, differences = np.random.default_rng(1).normal(size=(2, 3, 21, 21))
    images[1, 12, 9], differences[1, 12, 9] = 100, -100
    differences[2] = np.nan
    sheet = np.array(Image.open(io.BytesIO(stamp_sheet(images, differences))).convert("RGB"))
    assert sheet.shape == (63, 42, 3)
    assert np.argwhere(sheet[..., 0] == 255).tolist() == [[21 + 8, 9]]
    assert sheet[21 + 8, 21 + 9, 0] == 0
    assert np.median(sheet[:42, 21:]) == pytest.approx(128, abs=5)
    assert np.all(sheet[42:, 21:, 2] > sheet[42:, 21:, 0])
    assert strongest_difference(differences) == 1


def test_stamps_with_no_data_at_all():
    blank = np.full((2, 9, 9), np.nan)
    assert len(Image.open(io.BytesIO(stamp_sheet(blank, blank))).getcolors()) == 1


def test_the_field_is_binned_with_y_upwards():
    image = np.random.default_rng(2).normal(size=(120, 80))
    image[100:102, 20:22] = 1000
    picture = np.array(Image.open(io.BytesIO(field_picture(image, 2))))
    assert picture.shape == (60, 40)
    assert np.unravel_index(picture.argmax(), picture.shape) == (9, 10)


@pytest.mark.parametrize(("bands", "chosen"), [("irz", "riz"), ("giruyz", "riz"), ("BIRV", "VRI"), ("V", "V")])
def test_the_colours_of_a_cutout_run_from_blue_to_red(bands, chosen):
    assert "".join(colour_bands(list(bands))) == chosen


def test_a_bright_red_star_stays_red():
    planes = np.zeros((3, 48, 48))
    planes[:, 32:, :16] = np.reshape([1e4, 2e4, 4e4], (3, 1, 1))
    picture = np.array(Image.open(io.BytesIO(colour_picture(planes, np.ones(3)))))
    assert picture[4, 4] == pytest.approx([255, 128, 64], abs=4)
    assert picture[40, 40].max() < 3


def test_a_simple_page_keeps_text_as_text(tmp_path):
    table = Table({"<name>": ["<i>", "b"], "ratio": MaskedColumn([0.12345, 0], mask=[False, True], format=".2f")})
    sections = [Section("a & b", ["<script>", table, Picture("figures/a #1.png", '"caption"')])]
    text = write_simple_page(OutputFiles(tmp_path), "page.html", "<title>", sections).read_text(encoding="utf-8")
    for part in ("&lt;title&gt;", "a &amp; b", "&lt;name&gt;", "&lt;i&gt;", ">0.12<", ">–<", "figures/a%20%231.png"):
        assert part in text
    assert "<script" not in text


def test_host_pictures_outlast_the_stacks_that_they_were_drawn_from(small, tmp_path):
    folder = small.copy(tmp_path / "run")
    pictures = sorted((folder / "report/hosts").iterdir())
    shutil.rmtree(folder / "stacks")
    report_again(folder)
    assert pictures and sorted((folder / "report/hosts").iterdir()) == pictures
