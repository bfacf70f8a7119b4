"""From a target's position and a catalogue's name to magnitudes, a figure and files for others."""

import csv
import re
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import nn2
import plain_series
from catalog_server import apass, reply_of, serving
from nn2.validation.rendering import Moffat, add_stars
from plain_series import FLUX, MJD, SUPERNOVA, View, command

CENTRE = 150.0, 2.0
PLACES = plain_series._apart(np.random.default_rng(1), 30)
MAGNITUDES = 25 - 2.5 * np.log10(np.geomspace(3000, 60, 30))
VARIABLE, CONSTANT, SATURATED = 6, 2, 0
CHANGE = np.array([300, 100, 450, 0])
HEADERS_OFF_MAG = 0.3


def sky(position, off_px=0.0):
    return tuple(View().wcs(CENTRE).wcs_pix2world([np.add(position, (off_px, 0))], 0)[0].tolist())


def stars():
    return View().wcs(CENTRE).wcs_pix2world(PLACES, 0).T


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The command, with the supernova given half an arcsecond off. Its server is gone afterwards."""
    root, frames = tmp_path_factory.mktemp("targets"), plain_series.draw(band="B")
    for n, (pixels, header) in enumerate(frames):
        counts = 10 ** (0.4 * (header["PHOTZP"] - 25))
        psf, light = Moffat(3 * plain_series.SEEING[n], 0.93, n), np.zeros(pixels.shape)
        places = PLACES[[VARIABLE, SATURATED]] + plain_series.DITHERS[n]
        add_stars(light, psf, places, counts * np.array([CHANGE[n], 60_000]))
        pixels[:] = np.minimum(pixels + light, 60_000)
        header.update(PHOTZP=header["PHOTZP"] + HEADERS_OFF_MAG, SATURATE=60_000)
    images = plain_series.write(root / "images", frames)
    with serving(reply_of(apass(*stars(), B=MAGNITUDES, V=MAGNITUDES - np.linspace(0.3, 1.2, 30)))) as server:
        (root / "nn2.toml").write_text(f'catalog_server = "{server.address}"\nreference = "images/frame0.fits"\n')
        arguments = [
            "run",
            images,
            "-o",
            root / "run",
            "--config",
            root / "nn2.toml",
            "--catalog",
            "apass",
            "--jobs",
            1,
        ]
        arguments += ["--target", "SN 1={},{}".format(*sky(SUPERNOVA, 2)), "--target", "far=10,10"]
        done = command(*arguments)
    assert done.returncode == 0, done.stderr
    done.requests, done.root = server.requests, root
    return done


@pytest.fixture(scope="module")
def run(first):
    return nn2.open_run(first.root / "run")


def id_at(run, position):
    return int(plain_series.nearest(run, *position)["id"])


def test_the_target_is_the_first_row_and_the_only_one_there(first, run):
    assert list(run.candidates[0]["id", "name", "target", "forced"]) == [1, "SN 1", True, False]
    distance_px = np.hypot(run.candidates["x"] - SUPERNOVA[0], run.candidates["y"] - SUPERNOVA[1])
    assert distance_px[0] < 0.15 and distance_px[1:].min() > 10
    assert run.candidates["significance"][1] > 10 and not run.candidates["target"][1:].any()
    peak_mag, peak_mjd = run.candidates[0]["peak_mag", "peak_mjd"]
    assert peak_mag == pytest.approx(20, abs=0.05)
    assert re.search(f"Target SN 1 is candidate 1: B peaks at {peak_mag:.2f} .* on MJD {peak_mjd:.2f}", first.stdout)
    assert "Outside the frames, and not measured: far" in " ".join(first.stderr.split())


def test_magnitudes_limits_and_times(run):
    curve, level_error = run.lightcurve(1), run.zero_levels["error"][0]
    assert curve["mag"].mask.tolist() == [True, False, False, False] and set(curve["zpsys"]) == {"vega"}
    assert np.all(abs(curve["mag"][1:] - (25 - 2.5 * np.log10(FLUX[1:]))) < 3 * curve["magerr"][1:])
    error = np.hypot(curve["fluxerr"], level_error)
    assert curve["magerr"][1:].tolist() == pytest.approx(list(1.0857 * error[1:] / curve["flux"][1:]), rel=1e-3)
    assert curve["limit"].tolist() == pytest.approx(list(25 - 2.5 * np.log10(3 * error)))
    assert np.all(abs(curve["bjd_tdb"] - 2400000.5 - MJD) < 600 / 86400) and 0 < curve["zperr"][0] < 0.01


def test_a_star_has_constant_light_and_a_supernova_none(run):
    star, truth = run.lightcurve(id_at(run, PLACES[VARIABLE])), 10 ** (0.4 * (25 - MAGNITUDES[VARIABLE])) + CHANGE
    assert star["mag_total"].tolist() == pytest.approx(25 - 2.5 * np.log10(truth), abs=0.02)
    assert abs(run.zero_levels["constant"][0]) < 3 * np.hypot(*run.zero_levels[0]["constant_error", "error"])


def test_the_calibration_says_what_it_used(first, run):
    (line,) = run.record["calibration"]
    assert "column Bmag" in line and "colour term" in line
    assert "0.30 mag brighter than the headers" in " ".join(first.stderr.split())
    table = run.calibration
    assert table["reason"][[SATURATED, VARIABLE]].tolist() == ["saturated", "variable"]
    assert table["used"].sum() > 20 and np.std(table["residual"][table["used"]]) < 0.02


def test_a_target_added_later_fixes_no_zero_point_and_after_a_rerun_no_kernel(first, run, tmp_path, caplog):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    star = SkyCoord(*sky(PLACES[CONSTANT]), unit="deg")
    fixed = SkyCoord([sky(SUPERNOVA, 2), sky(PLACES[SATURATED])], unit="deg")
    measured = nn2.measure_at(folder, target={"star": star.galactic}, positions=Table({"place": fixed}), jobs=1)
    assert run.calibration["used"][CONSTANT] and measured.calibration["reason"][CONSTANT] == "a target"
    assert measured.candidates["name"][:2].tolist() == ["SN 1", "star"]
    assert measured.candidates["x"][-2] == pytest.approx(SUPERNOVA[0] + 2, abs=0.05)
    for warning in ("2.0 px from candidate 1", "the position is saturated", "kernels were fitted with star"):
        assert warning in caplog.text

    images, settings = str(first.root / "images" / "*.fits"), first.root / "nn2.toml"
    again = nn2.run(images, folder, settings, catalog="apass", jobs=1)  # from the kept reply
    assert len(first.requests) == 1 and again.calibration["reason"][CONSTANT] == "a target"
    caplog.clear()
    nn2.measure_at(folder, target=star)
    assert "kernels were fitted" not in caplog.text


def test_a_steady_target_has_no_peak_and_two_targets_on_one_source_are_told(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    star, again = "star={},{}".format(*sky(PLACES[CONSTANT])), "SN 2={},{}".format(*sky(SUPERNOVA))
    done = command("measure", folder, "--target", star, "--target", again)
    steady = re.search(r"Target star is candidate \d+: B is steady at ([\d.]+)", done.stdout)
    assert float(steady[1]) == pytest.approx(MAGNITUDES[CONSTANT], abs=0.02)
    assert "SN 1 and SN 2 are one source" in " ".join(done.stderr.split())


def test_a_misspelt_catalogue_gets_the_list_of_names(first, tmp_path):
    with pytest.raises(nn2.NN2Error, match=r"gaiadr3: is no file.*gaia, ps1"):
        nn2.run(first.root / "images", tmp_path, catalog="gaiadr3", jobs=1)


def test_a_catalogue_of_another_band_leaves_the_zero_point_to_the_headers(first, run, tmp_path, caplog):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    gaia = Table([*stars(), MAGNITUDES - 1], names=["RA_ICRS", "DE_ICRS", "Gmag"])
    # With this threshold the search misses the target, which is then refitted on its own.
    settings = {"catalog": gaia, "zpsys": "ab", "threshold": 1e4, "target": sky(SUPERNOVA, 2), "jobs": 1}
    again = nn2.run(first.root / "images", folder, first.root / "nn2.toml", **settings)
    assert "astrometry alone: no column is band B (Gmag is Gaia G)" in caplog.text
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "astrometry alone: no column is band B" in page and "Zero points</a>: from the headers." in page
    assert list(again.candidates[0]["id", "forced", "target"]) == [1, True, True]
    curve, factor = again.lightcurve(1), 10 ** (0.4 * HEADERS_OFF_MAG)
    assert factor * curve["flux"][2] == pytest.approx(FLUX[2], rel=0.03) and set(curve["zpsys"]) == {"ab"}
    assert list(factor * curve["fluxerr"]) == pytest.approx(list(run.lightcurve(1)["fluxerr"]), rel=0.1)


def test_figures(run, tmp_path):
    axes = run.plot(1).axes[0]
    assert (axes.get_title("left"), axes.get_ylabel()) == ("SN 1", "Magnitude (Vega)") and axes.yaxis_inverted()
    detections, limits = axes.containers[0].lines[0], next(line for line in axes.lines if line.get_marker() == "v")
    np.testing.assert_allclose(np.ma.filled(detections.get_ydata(), np.nan), run.lightcurve(1)["mag"].filled(np.nan))
    np.testing.assert_allclose(limits.get_ydata(), [run.lightcurve(1)["limit"][0], np.nan, np.nan, np.nan])
    star = id_at(run, PLACES[VARIABLE])
    drawn = run.plot(star).axes[0].containers[0].lines[0].get_ydata()
    assert list(drawn) == pytest.approx(list(run.lightcurve(star)["mag_total"]))

    for name, start in (("a.pdf", b"%PDF"), ("a.svg", b"<?xml"), ("a.svg", b"<?xml")):
        assert command("plot", run.folder, "--id", 1, "-o", tmp_path / name).returncode == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    (tmp_path / "paper.pdf").write_text("mine")
    assert command("plot", run.folder, "--id", 1, "-o", tmp_path / "paper.pdf").returncode == 1
    assert (tmp_path / "paper.pdf").read_text() == "mine"
    assert command("plot", run.folder, "--id", 99, "-o", tmp_path / "b.png").returncode == 2
    assert command("plot", run.folder, "--id", 1, "-o", tmp_path / "b.doc").returncode == 2


def test_csv_holds_the_table(run, tmp_path):
    assert [path.name for path in run.export("csv", tmp_path, ids=1)] == ["candidates.csv", "1.csv"]
    table = Table.read(tmp_path / "1.csv")
    assert table.colnames == run.lightcurves.colnames and table["mag"].tolist() == run.lightcurve(1)["mag"].tolist()


def test_aavso_reports_have_limits_for_a_transient_and_totals_for_a_star(run, tmp_path):
    star = id_at(run, PLACES[VARIABLE])
    assert command("export", run.folder, "--format", "aavso", "--observer", "TST", "-o", tmp_path).returncode == 0
    lines = (tmp_path / "1.aavso.txt").read_text().splitlines()
    assert lines[:2] == ["#TYPE=Extended", "#OBSCODE=TST"]
    rows, curve = list(csv.DictReader([lines[6][1:], *lines[7:]])), run.lightcurve(1)
    assert [row["MAG"] for row in rows] == [f"<{curve['limit'][0]:.3f}", *(f"{mag:.3f}" for mag in curve["mag"][1:])]
    assert [float(row["DATE"]) - 2400000.5 for row in rows] == pytest.approx(MJD, abs=1e-5)
    assert {(row["NAME"], row["FILT"], len(row)) for row in rows} == {("SN 1", "B", 15)}
    assert f",{run.lightcurve(star)['mag_total'][3]:.3f}," in (tmp_path / f"{star}.aavso.txt").read_text()


def test_exports_for_fitters_work_as_they_are_written(first, tmp_path, caplog):
    run = nn2.open_run(first.root / "run")
    run.export("sncosmo", tmp_path / "known", band_map={"B": "bessellb"})
    assert caplog.messages == ["The zero level is uncertain, and this format cannot say so: 2. See zero_levels.ecsv."]
    run.export("sncosmo", tmp_path / "unknown")
    assert "will not know the band B" in caplog.text and "B=bessellb" in caplog.text

    run.lightcurves.replace_column("band", ["g.00000"] * len(run.lightcurves))
    run._matrices[1, "g.00000"] = run._matrices[1, "B"]
    run.export("snana", tmp_path / "SN1", ids=1)
    assert (tmp_path / "SN1" / "SN1.LIST").read_text() == "1.snana.dat\n"
    assert "FILTERS: g\n" in (tmp_path / "SN1" / "1.snana.dat").read_text()
    run.candidates["ra"] = np.ma.masked_all(len(run.candidates))
    with pytest.raises(nn2.NN2Error, match="needs RA and Dec"):
        run.export("snana", tmp_path / "nowhere", ids=1)


def test_solve_replaces_only_its_own_files(run, tmp_path):
    (pairs,) = run.export("nn2", tmp_path, ids=1)
    for name in ("curve.dat", "curve.dat", "curve.ecsv", "curve.ecsv"):
        assert command("solve", pairs, "-o", tmp_path / name).returncode == 0
    table = shutil.copy(run.folder / "lightcurves.ecsv", tmp_path / "mine.ecsv")
    assert command("solve", pairs, "-o", table).returncode == 1
    assert table.read_bytes() == (run.folder / "lightcurves.ecsv").read_bytes()


def test_a_steady_target_is_centred_on_its_star_but_not_on_a_host_or_a_blend(tmp_path, caplog):
    frames, blend = plain_series.draw(host=3.0, flux=np.zeros(4)), PLACES[4]
    for n, (pixels, header) in enumerate(frames):
        psf, light = Moffat(3 * plain_series.SEEING[n], 0.93, n), np.zeros(pixels.shape)
        flux = 10 ** (0.4 * (header["PHOTZP"] - MAGNITUDES[4]))
        add_stars(light, psf, np.array([blend + plain_series.DITHERS[n] + (3, 0)]), np.array([flux]))
        pixels += light
    images, host = plain_series.write(tmp_path / "images", frames), np.add(SUPERNOVA, (-14, 9))
    targets = {"star": sky(PLACES[CONSTANT], 1.7), "host": sky(host, 1.7), "blend": sky(blend)}
    run = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", target=targets, jobs=1)
    places = {row["name"]: (row["x"], row["y"]) for row in run.candidates if row["target"]}
    assert places["star"] == pytest.approx(tuple(PLACES[CONSTANT]), abs=0.05)
    assert caplog.text.count("centred on a steady star 1.7 px away") == 1
    assert places["host"] == pytest.approx((host[0] + 1.7, host[1]), abs=0.01)
    assert places["blend"] == pytest.approx(tuple(blend), abs=0.01)
