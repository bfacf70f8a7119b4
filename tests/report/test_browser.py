"""The report as its user meets it: from disk, in a real browser."""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table, vstack
from astropy.time import Time
from PIL import Image
from playwright.sync_api import expect

import nn2
from nn2.output.ecsv import write_table
from nn2.output.movers import MOVERS
from nn2.output.tables import build_table
from report_pages import centres, listed, visit, wait_for, with_data
from small_run import BROKEN_FILE, FORMULA_NAME, MARKUP_FILE, measured, report_again

PHONE = {"width": 360, "height": 740}


def test_sort_open_mark_reload_and_save(page, small, tmp_path):
    candidates = nn2.open_run(small.folder).candidates
    keys = [f"c{id}" for id in candidates["id"][np.argsort(candidates["significance"])]]
    visit(page, small.folder, "candidates")
    assert listed(page) == keys[::-1]
    page.click("#headings >> text=σ")
    assert listed(page) == keys

    page.click(f"[data-key={keys[0]}].row")
    wait_for(page, keys[0])
    for key in "bbku":
        page.keyboard.press(key)
    expect(page.locator("#tally")).to_contain_text("1 bogus")
    page.keyboard.press("r")
    page.wait_for_url(f"**#{keys[2]}")
    page.reload()
    wait_for(page, keys[2])
    expect(page.locator("#tally")).to_have_text("1 real, 1 bogus")
    page.select_option("#only", "real")
    assert listed(page) == [keys[1]]

    with page.expect_download() as download:
        page.click("#save")
    with download.value.path().open(newline="", encoding="utf-8") as file:
        rows = {f"c{row['id']}": row for row in csv.DictReader(file)}
    assert [rows[key]["mark"] for key in keys] == ["bogus", "real", *[""] * (len(keys) - 2)]
    assert [float(row["dec"]) for row in rows.values()] == pytest.approx(candidates["dec"].tolist(), abs=1e-7)
    assert {row["name"] for row in rows.values()} == {"", f"'{FORMULA_NAME}"}

    visit(page, small.copy(tmp_path / "another run"))
    expect(page.locator("#title")).to_have_text("another run")
    expect(page.locator("#tally")).to_be_empty()


def test_a_candidate_shows_its_curve_stamps_and_matrices(page, small):
    run, id = nn2.open_run(small.folder), small.id_of(0)
    curve, in_band = measured(run.lightcurve(id)), len(run.lightcurve(id, "i"))
    visit(page, small.folder, f"c{id}")
    wait_for(page, f"c{id}")
    expect(page.locator("#curve .point")).to_have_count(len(curve))
    expect(page.locator("#stamps canvas")).to_have_count(in_band)
    expect(page.locator("#curve .limit")).to_have_count(int(curve["mag"].mask.sum()))
    page.keyboard.press("m")
    expect(page.locator("#curve .limit")).to_have_count(0)

    page.click("#bands >> text=i")
    matrices = run.matrices(id, "i")
    shown = page.evaluate("detail.band.epochs.map((_, i, all) => all.map((_, j) => pairsOf(detail.band).A(i, j)))")
    known = np.isfinite(matrices.differences)
    assert np.array(shown)[known] == pytest.approx(matrices.differences[known], rel=1e-6)
    expect(page.locator("#singles polyline")).to_have_count(int(known.any(1).sum()))

    page.click(f"#stamps [data-epoch='{matrices.epochs[-1]}']")
    picture = page.evaluate("byId('difference').toDataURL()")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#epoch-name")).to_have_text(f"Epoch {matrices.epochs[0]}")
    assert page.evaluate("byId('difference').toDataURL()") != picture
    page.keyboard.press("Space")
    expect(page.locator("#epoch-name")).not_to_have_text(f"Epoch {matrices.epochs[0]}")

    page.click("#locate")
    page.click("#tab-rejected")
    assert len(listed(page)) == len(run.rejected) > 0
    wait_for(page, listed(page)[0])
    expect(page.locator("#stamps canvas")).to_have_count(in_band)
    page.click("#tab-field")
    page.click("#field")
    wait_for(page, f"c{id}")


def test_a_target_comes_first_with_its_totals_links_and_table(page, small, tmp_path):
    folder, stars = small.copy(tmp_path / "run"), small.truth.stars
    star = stars[np.argmin(np.hypot(stars["ra"] - stars["ra"].mean(), stars["dec"] - stars["dec"].mean()))]
    run = nn2.measure_at(folder, target={"steady": (star["ra"], star["dec"])})
    id = run.candidates["id"][0]
    visit(page, folder)
    assert listed(page)[0] == f"c{id}"
    wait_for(page, f"c{id}")
    expect(page.locator("#curve")).to_contain_text("total magnitude (AB)")
    expect(page.locator("#curve .limit")).to_have_count(0)
    for name in ("SIMBAD", "TNS"):
        assert f"{run.candidates['ra'][0]:.6f}" in page.get_by_role("link", name=name).get_attribute("href")
    with page.expect_download() as download:
        page.click("#save-curve")
    saved = Table.read(download.value.path(), format="ascii.csv")
    assert saved.colnames == run.lightcurves.colnames
    for column in ("mjd", "epoch", "mag_total"):
        assert saved[column].tolist() == run.lightcurve(id)[column].tolist()

    point = measured(run.lightcurve(id, "r"))[0]
    page.click("#by-epoch")
    page.mouse.move(*centres(page, f"#curve [data-epoch='{point['epoch']}']")[0])
    shown = re.search(r"total magnitude (\S+) ± (\S+)", page.inner_text("#curve .tip")).groups()
    assert np.array(shown, float) == pytest.approx([point["mag_total"], point["magerr_total"]], abs=1e-3)


@pytest.mark.parametrize("place", ["field", "new"])
def test_the_page_fits_a_phone(page, small, place):
    page.set_viewport_size(PHONE)
    visit(page, small.folder, place)
    expect(page.locator("#epochs" if place == "field" else "#curve svg")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_names_stay_text(page, small):
    visit(page, small.folder, "field")
    expect(page.locator("#epochs")).to_contain_text(MARKUP_FILE)
    expect(page.locator("#refusals")).to_contain_text(BROKEN_FILE)
    expect(page.locator("#quality canvas")).to_have_count(2)
    page.click("#tab-candidates")
    page.fill("#search", "</script>")
    expect(page.locator("#name")).to_contain_text(FORMULA_NAME)
    assert len(listed(page)) == 1
    expect(page.locator("img, #name *, #refusals b")).to_have_count(0)


def test_a_run_without_zero_points_times_or_wcs(page, small, tmp_path):
    folder = small.copy(tmp_path / "run")
    run = nn2.open_run(folder)
    for name, columns in {"lightcurves": "zp zpsys mjd", "candidates": "ra dec", "epochs": "seeing depth mjd"}.items():
        table = getattr(run, name)
        for column in columns.split():
            table[column] = MaskedColumn(table[column], mask=True)
        write_table(table, folder / f"{name}.ecsv")

    def timeless(reduction):
        (survey,) = reduction.fields
        return replace(reduction, fields=(replace(survey, epochs=tuple(replace(e, mjd=None) for e in survey.epochs)),))

    report_again(folder, timeless)
    visit(page, folder, "c1")
    expect(page.locator("#curve .point")).to_have_count(len(measured(run.lightcurve(1))))
    expect(page.locator("#by-time")).to_be_disabled()
    expect(page.locator("#curve")).to_contain_text("flux (counts)")
    curve = measured(run.lightcurve(1, page.evaluate("detail.band.band")))
    brightest, second = curve[np.argsort(3 * curve["fluxerr"] - curve["flux"])][:2]
    page.click("#magnitudes")
    expect(page.locator("#curve")).to_contain_text("relative mag (0 = brightest)")
    page.click(f"#stamps [data-epoch='{second['epoch']}']")
    shown = re.search(r"relative magnitude (\S+)", page.inner_text("#epoch-note"))[1]
    assert float(shown) == pytest.approx(2.5 * np.log10(brightest["flux"] / second["flux"]), abs=2e-3)
    page.click("#tab-field")
    assert not re.search(
        "NaN|undefined|null", page.locator("#overview").inner_html() + page.locator("#scan").inner_html()
    )


def test_a_run_without_candidates(page, small, tmp_path):
    folder = small.copy(tmp_path / "run")
    run = nn2.open_run(folder)
    for name in ("candidates", "new", "rejected", "lightcurves", "zero_levels"):
        write_table(getattr(run, name)[:0], folder / f"{name}.ecsv")
    report_again(folder)
    assert not list((folder / "report" / "sources").iterdir())
    visit(page, folder)
    expect(page.locator("#field")).to_be_visible()
    page.click("#tab-candidates")
    for key in ("r", "j", "m", "c", "z", "p", "ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator("#nothing")).to_have_text("This run has no candidates.")


def test_a_long_list_draws_only_the_rows_in_sight_and_counts_its_classes(page, small, tmp_path):
    def multiply(data):
        first, data["news"] = data["candidates"][0], None
        kinds = "transient", "nuclear", "nuclear", "variable star"
        data["candidates"] = [
            first | {"id": n, "key": f"c{n}", "significance": n, "kind": kinds[n % 4]} for n in range(1, 5001)
        ]

    visit(page, with_data(small.folder, tmp_path, multiply))
    assert listed(page)[0] == "c5000" and len(listed(page)) < 40
    expect(page.locator("#classes button")).to_have_text(["transient 1250", "nuclear 2500", "variable star 1250"])
    page.evaluate("byId('list').scrollTop = 1e6")
    page.click("[data-key=c1].row")
    wait_for(page, "c1")
    page.fill("#least", "4991")
    expect(page.locator("#count")).to_have_text("10 of 5000 shown")
    page.click("#classes >> text=transient 3")
    assert listed(page) == ["c5000", "c4996", "c4992"]


def test_a_click_takes_the_nearest_point_and_the_tip_has_its_magnitude_and_date(page, small):
    id = small.id_of(0)
    curve = measured(nn2.open_run(small.folder).lightcurve(id))
    visit(page, small.folder, f"c{id}")
    wait_for(page, f"c{id}")
    epochs = page.locator("#curve .point").evaluate_all("all => all.map(each => each.dataset.epoch)")
    places = np.array(centres(page, "#curve .point"))
    gaps_px = np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1]
    crowded = np.flatnonzero((gaps_px > 0.5) & (gaps_px < 8))
    assert len(crowded) >= 2
    for n in crowded:
        page.mouse.click(*places[n])
        expect(page.locator("#epoch-name")).to_have_text(f"Epoch {epochs[n]}")

    point = curve[np.argmin(curve["magerr"])]
    page.mouse.move(*places[epochs.index(str(point["epoch"]))])
    tip = page.inner_text("#curve .tip")
    assert f"MJD {point['mjd']:.4f} ({Time(point['mjd'], format='mjd').iso[:16]} UTC)" in tip
    shown = re.search(r"\nmagnitude (\S+) ± (\S+)", tip).groups()
    assert np.array(shown, float) == pytest.approx([point["mag"], point["magerr"]], abs=6e-4)


def test_a_candidate_has_the_class_host_and_peak_of_the_table(page, small):
    run = nn2.open_run(small.folder)
    row = run.candidates[~run.candidates["peak_mjd"].mask & ~run.candidates["host_id"].mask][0]
    visit(page, small.folder, f"c{row['id']}")
    wait_for(page, f"c{row['id']}")
    about = page.inner_text("#flags")
    assert row["class"] in about and row["class_reason"] in about.lower()
    assert f"Source {row['host_id']} of sources.ecsv, {row['host_offset']:.1f}″ away" in about
    assert f"{row['peak_band']} peaks at {row['peak_mag']:.2f} ± {row['peak_magerr']:.2f}" in about
    assert f"on MJD {row['peak_mjd']:.2f} ± {row['peak_mjd_err']:.2f}" in about
    curve = run.lightcurve(row["id"], row["peak_band"])
    curve = curve[~curve["mag"].mask]
    nearest = curve["epoch"][np.argmin(np.abs(curve["mjd"] - row["peak_mjd"]))]
    expect(page.locator("#epoch-name")).to_have_text(f"Epoch {nearest}")

    expect(page.locator("#host-name")).to_have_text("Stack in r, i; ○ host")
    cutout, host = page.evaluate("RUN.cutouts[detail.source.key]"), run.sources[row["host_id"] - 1]
    light = np.array(Image.open(small.folder / cutout["path"]).convert("L"))[::-1]
    x, y = round(host["x"]) - cutout["box"][0], round(host["y"]) - cutout["box"][1]
    assert light[y, x] >= 0.9 * light[y - 5 : y + 6, x - 5 : x + 6].max() > 3 * np.median(light)


def test_a_held_key_marks_once_and_marks_can_be_taken_back(page, small):
    visit(page, small.folder, "candidates")
    first, second, third = listed(page)[:3]
    for key in "rrkk":
        page.keyboard.press(key)
    for _ in range(4):
        page.keyboard.down("b")
    page.keyboard.up("b")
    expect(page.locator("#tally")).to_have_text("1 real, 1 bogus")
    wait_for(page, second)
    page.keyboard.press("z")
    expect(page.locator("#tally")).to_have_text("2 real, 0 bogus")
    wait_for(page, first)
    page.click("#undo")
    page.keyboard.press("Control+z")
    expect(page.locator("#tally")).to_be_empty()
    expect(page.locator("#waiting")).to_be_hidden()

    page.click(f"[data-key={third}].row")
    page.click("#tab-field")
    page.go_back()
    expect(page.locator("#scan")).to_be_visible()
    wait_for(page, third)
    page.go_back()
    wait_for(page, first)

    visit(page, small.folder, "c99")
    expect(page.locator("#unknown")).to_have_text("This run has no candidate 99.")
    expect(page.locator("#scan")).to_be_hidden()


def test_the_theme_follows_the_system_until_it_is_chosen(page, small):
    def brightness():
        return np.mean(Image.open(io.BytesIO(page.screenshot(type="jpeg"))).convert("L"))

    page.emulate_media(color_scheme="dark")
    visit(page, small.folder, "c1")
    wait_for(page, "c1")
    assert brightness() < 50
    page.click("#theme")
    page.reload()
    assert brightness() > 180


def test_two_fingers_zoom_the_field(page, small):
    page.set_viewport_size(PHONE)
    visit(page, small.folder, "field")
    box, whole = page.locator("#field").bounding_box(), page.evaluate("sky.zoom")
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    screen = page.context.new_cdp_session(page)
    for kind, reaches in (("touchStart", (-30, 30)), ("touchMove", (-90, 90)), ("touchEnd", ())):
        fingers = [{"x": x + reach, "y": y, "id": n} for n, reach in enumerate(reaches)]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert page.evaluate("sky.zoom") == pytest.approx(3 * whole, rel=0.02)
    page.click("#zoom-out")
    assert page.evaluate("sky.zoom") == pytest.approx(3 * whole / 1.25**2, rel=0.02)


@pytest.fixture(scope="module")
def edited(small, tmp_path_factory):
    """The small run, told that it has a period, a mover and flats, and without what an early release did not write."""
    folder = small.copy(tmp_path_factory.mktemp("edited") / "run")
    run = nn2.open_run(folder)
    candidates, rejected, epochs = run.candidates, run.rejected, run.epochs
    for name, value in {"period": 7.25, "period_err": 0.012, "peak_mjd": np.ma.masked}.items():
        candidates[name][candidates["id"] == 1] = value
    rejected["x"][0] = 250.0
    track = {"track": 1, "field": 1, "band": "i", "mag": 21.34, "significance": 9, "rate": 31.4, "direction": 270}
    places = [track | {"mjd": 52200 - n / 24, "x": rejected["x"][n], "y": rejected["y"][n]} for n in (1, 0)]
    points = [[place.get(name) for name in MOVERS] for place in places]
    flats = epochs[[-1, -1, -1]]
    flats["reason"] = ["a flat frame, used for a master flat"] * 2 + ["a flat frame, not used: it is saturated"]
    candidates.remove_column("mark")
    rejected.remove_columns(["mark", "label"])
    tables = {"candidates": candidates, "rejected": rejected, "epochs": vstack([epochs, flats])}
    for name, table in (tables | {"movers": build_table(MOVERS, points)}).items():
        write_table(table, folder / f"{name}.ecsv")
    (folder / "new.ecsv").unlink()
    report_again(folder)
    return folder


def test_a_periodic_star_is_folded_and_has_no_peak(page, edited):
    visit(page, edited)
    wait_for(page, "c1")
    expect(page.locator("#tab-new")).to_have_count(0)
    expect(page.locator("#curve")).to_contain_text("phase, for a period of 7.250 ± 0.012 d")
    curve = measured(nn2.open_run(edited).lightcurve(1))
    (top,) = curve[curve["epoch"] == page.evaluate("detail.epoch")]
    phases = ((curve["mjd"] - top["mjd"]) / 7.25 + 0.5) % 1
    assert np.corrcoef(np.array(centres(page, "#curve .point"))[:, 0], phases)[0, 1] > 0.99999
    expect(page.locator("#height")).to_contain_text(f"is brightest at {top['mag']:.2f} ± {top['magerr']:.2f}")
    page.keyboard.press("p")
    expect(page.locator("#curve")).to_contain_text("MJD")
    assert "peak" not in page.inner_text("#detail")


def test_movers_are_listed_and_labelled_within_the_field_and_flats_count_as_used(page, edited):
    page.set_viewport_size(PHONE)
    page.add_init_script("""
        const write = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
          if (text.startsWith("mover")) window.label = [x, x + this.measureText(text).width];
          write.call(this, text, x, y);
        };""")
    visit(page, edited, "field")
    left, right = page.evaluate("label")
    assert 0 <= left < right <= page.locator("#field").bounding_box()["width"]
    expect(page.locator("#unused")).to_contain_text("Not used: 2 of 22 inputs")
    expect(page.locator("#refusals")).not_to_contain_text("master")
    expect(page.locator("#masters")).to_contain_text("2 × a flat frame, used for a master flat")

    page.click("#tab-movers")
    expect(page.locator("#tracks tbody tr")).to_contain_text("31.4″/h towards 270°")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    page.locator("#tracks a", has_text="i 21.3").first.click()
    expect(page.locator("#flags")).to_contain_text("One of 2 points of track 1")
