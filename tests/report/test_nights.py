"""A survey of two fields, read in the browser from one night to the next."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from playwright.sync_api import expect
from typer.testing import CliRunner

import nn2
from nn2.cli.app import app
from plain_survey import Sky
from report_pages import centres, listed, save_marks, visit, wait_for, with_data

SKY = Sky.make()
WRONG_ZERO_POINT = 30.8
"""One magnitude above that of the frames."""


def observe(folder, pointing, nights, sky=SKY):
    for path in sky.observe(folder, pointing, nights).rglob(f"{pointing}*.fits"):
        fits.setval(path, "FLUXMAG0", value=10 ** (0.4 * WRONG_ZERO_POINT))
    return folder


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """The supernova of field 2 is the target. That of field 1 has yet to rise."""
    root = tmp_path_factory.mktemp("nights")
    observe(root / "frames", "C", range(4), replace(SKY, flux=(0, 0, 0, 0)))
    observe(root / "frames", "A", range(4), replace(SKY, flux=(0, 100, 120, 20)))
    catalog, target = SKY.write_catalog(root / "my-stars.csv"), {"SN": tuple(SKY.supernovae["A"])}
    return nn2.run(root / "frames", root / "run", jobs=1, catalog=catalog, target=target)


def drawn_files(folder):
    return {path: path.stat().st_mtime_ns for name in ("report", "plots") for path in (folder / name).rglob("*.*")}


def test_the_page_tells_the_peak_the_verdict_and_the_calibration(page, survey):
    target = SKY.row_of(survey, "A")
    visit(page, survey.folder)
    wait_for(page, f"c{target['id']}")
    peak = f"r peaks at {target['peak_mag']:.2f} ± {target['peak_magerr']:.2f} on MJD {target['peak_mjd']:.2f}"
    expect(page.locator("#height")).to_contain_text(peak)
    assert survey.doubts == ()
    expect(page.locator("#verdict")).to_contain_text("The run passed its own checks, but")
    expect(page.locator("#verdict")).to_contain_text("Zero points: from the catalogue my-stars.csv.")
    warnings = page.locator("#warnings p").all_inner_texts()
    assert [each[:7] for each in warnings] == ["Field 1", "Field 2"]
    assert all("mag brighter than the headers do" in each for each in warnings)

    page.click("#tab-field")
    far, near = centres(page, "#map .point")
    assert far[0] < near[0] and far[1] > near[1], "the far field lies to the east and the south"
    page.mouse.click(*near)
    expect(page.locator("#calibration-card h2")).to_have_text("Calibration of field 2")
    expect(page.locator("#epochs tbody tr")).to_have_count(4)


def test_the_next_night_is_scanned_first_keeps_the_marks_and_redraws_only_its_field(page, survey, tmp_path):
    folder, marks = shutil.copytree(survey.folder, tmp_path / "run"), tmp_path / "marks.csv"
    target = SKY.row_of(survey, "A")["id"]
    visit(page, folder)
    page.click("#real")
    assert save_marks(page, marks) == {str(target): "real"}
    expect(page.locator("#waiting")).to_contain_text("1 mark only in this browser")
    before = drawn_files(folder)
    assert CliRunner().invoke(app, ["mark", str(folder), "--file", str(marks)]).exit_code == 0
    assert drawn_files(folder) == before

    run = nn2.add(folder, observe(tmp_path / "tonight", "C", [4]), jobs=1)
    assert np.all(run.lightcurve(target)["epoch"] == survey.lightcurve(target)["epoch"] + 1)
    of_target = [path for path in before if path.stem.removeprefix("c").partition("-")[0] == str(target)]
    assert [drawn_files(folder)[path] for path in of_target] == [before[path] for path in of_target]
    assert len(of_target) == 3

    page.goto((folder / "report.html").as_uri())
    (new,) = run.new
    assert listed(page) == [f"c{new['id']}"] == [f"c{SKY.row_of(run, 'C')['id']}"]
    expect(page.locator("#tab-new")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("#flags")).to_contain_text(f"r > {new['limit_mag']:.1f} on MJD {new['limit_mjd']:.2f}")
    expect(page.locator("#waiting")).to_be_hidden()

    visit(page, shutil.copytree(folder, tmp_path / "elsewhere"), f"c{target}")
    expect(page.locator("#real")).to_have_attribute("aria-pressed", "true")
    shown = page.locator("#stamps [data-epoch]").evaluate_all("all => all.map(each => Number(each.dataset.epoch))")
    assert shown == run.lightcurve(target)["epoch"].tolist()
    page.keyboard.press("u")
    assert save_marks(page, marks) == {str(target): "clear"}


def test_a_page_that_is_left_open_refuses_the_files_of_a_later_run(page, small, tmp_path):
    folder = small.copy(tmp_path / "run")
    visit(page, folder, "c1")
    wait_for(page, "c1")
    files = folder / "report" / "sources"
    (files / "c2.js").write_text((files / "c3.js").read_text().replace('"c3"', '"c2"', 1))
    page.click("[data-key=c2].row")
    wait_for(page, "c2")
    expect(page.locator("#outdated")).to_be_visible()
    expect(page.locator("#curve-card")).to_be_hidden()
    expect(page.locator("#stamps-card")).to_be_hidden()


def test_a_rejected_detection_that_is_marked_real_leads_to_its_curve(page, small, tmp_path):
    folder, marks = small.copy(tmp_path / "run"), tmp_path / "marks.csv"
    visit(page, folder, "rejected")
    label = listed(page)[0]
    page.keyboard.press("r")
    assert save_marks(page, marks) == {label: "real"}
    nn2.mark(folder, file=marks)
    visit(page, folder, label)
    page.reload()
    expect(page.locator("#tally")).to_have_text("1 real, 0 bogus")
    expect(page.locator("#waiting")).to_be_hidden()
    page.click("#flags a")
    expect(page.locator("#curve svg")).to_be_visible()
    page.click("#bogus")
    assert save_marks(page, marks) == {label: "bogus"}


def test_a_waiting_mark_follows_its_source_to_another_list_and_yields_to_the_folder(page, small, tmp_path):
    def accept_and_overrule(data):
        data["candidates"].append(data["candidates"][-1] | data["rejected"].pop(0) | {"id": 50, "key": "c50"})
        del data["candidates"][-1]["reason"]
        data["candidates"][0]["mark"] = "real"

    folder = with_data(small.folder, tmp_path / "run", lambda data: None)
    for place in ("c1", "rejected"):
        visit(page, folder, place)
        page.keyboard.press("b")
    expect(page.locator("#tally")).to_have_text("0 real, 2 bogus")
    shutil.rmtree(folder)
    with_data(small.folder, folder, accept_and_overrule)
    page.reload()
    expect(page.locator("#tally")).to_have_text("1 real, 1 bogus")
    assert save_marks(page, tmp_path / "marks.csv") == {"50": "bogus"}
