import re
import shlex
import sys
from dataclasses import replace

import numpy as np
import pytest
import sncosmo
from astropy.table import MaskedColumn, Table

from nn2.cli.app import main
from nn2.errors import NN2Error, UsageError
from nn2.output.export import aavso, sncosmo_tables
from nn2.output.export.formats import export_run
from nn2.output.export.photometry import Band, flux_covariance
from nn2.output.export.request import Request
from nn2.output.matrices import Matrices
from nn2.read.tables.pairs import read_pairs
from small_run import measured

RISE_DAYS = 18
WAVELENGTHS = {"r": (5500.0, 6500.0), "i": (7500.0, 8500.0)}


@pytest.fixture
def command(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["nn2", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return call


def shape(days):
    age = np.maximum(days / RISE_DAYS + 1, 0)
    return age**2 * np.exp(2 * (1 - age))


def supernova_model():
    """Amplitude 1 peaks at AB magnitude 25 in r, and at 25.3 in i."""
    for name, edges in WAVELENGTHS.items():
        sncosmo.register(sncosmo.Bandpass(edges, [1.0, 1.0], name=f"test{name}"), force=True)
    phase, wave = np.arange(-300.0, 300.0, 0.5), np.arange(5000.0, 9001.0, 50.0)
    flat = 3631e-23 * 2.99792458e18 / wave**2 * 10 ** (-0.4 * (25 + np.interp(wave, [6700, 7300], [0, 0.3])))
    return sncosmo.Model(sncosmo.TimeSeriesSource(phase, wave, np.outer(shape(phase), flat)))


def assert_fit_recovers(data, truth, supernova):
    in_r = np.array(truth.band) == "r"
    amplitude, times = 10 ** (0.4 * (25 - truth.peak_magnitude[supernova])), np.arange(52150, 52350, 0.002)
    misfit = np.sum((amplitude * shape(truth.mjd[in_r] - times[:, None]) - truth.flux[supernova, in_r]) ** 2, 1)
    model = supernova_model()
    model.set(t0=data["time"][np.argmax(data["flux"])], amplitude=1.0)
    result, _ = sncosmo.fit_lc(data, model, ["t0", "amplitude"], guess_t0=False)
    assert result.success
    # To be within huge errors would show nothing.
    assert result.errors["t0"] < 1 and result.errors["amplitude"] < 0.1 * amplitude
    assert abs(result.parameters[1] - times[misfit.argmin()]) < 3 * result.errors["t0"]
    assert abs(result.parameters[2] - amplitude) < 3 * result.errors["amplitude"]
    assert result.chisq < 2.5 * result.ndof


def without(run, table, *columns, rows=slice(None)):
    changed = getattr(run, table).copy()
    for name in columns:
        changed[name] = MaskedColumn(changed[name])
        changed[name].mask[rows] = True
    return replace(run, **{table: changed})


@pytest.mark.parametrize("supernova", [0, 1])
def test_sncosmo_fits_the_injected_supernova(small, run, command, tmp_path, supernova):
    id = small.id_of(supernova)
    options = "--band-map", "r=testr,i=testi", "--id", id, "--redshift", 0.2
    assert command("export", small.folder, "--format", "sncosmo", "-o", tmp_path, *options)[0] == 0
    data = sncosmo.read_lc(str(tmp_path / f"{id}.json"), format="json")
    assert_fit_recovers(data, small.truth, supernova)
    assert data.meta["z"] == 0.2
    table = Table.read(tmp_path / f"{id}.ecsv")
    assert all(np.array_equal(table[name], data[name]) for name in table.colnames)

    curve = measured(run.lightcurve(id))
    curve.sort("mjd")
    levels = dict(run.zero_levels[run.zero_levels["id"] == id].iterrows("band", "error"))
    level = np.array([levels[band] for band in curve["band"]]) * ~curve["baseline"]
    assert np.array_equal(data["flux"], curve["flux"])
    assert np.sqrt(np.diag(data["fluxcov"])) == pytest.approx(np.hypot(curve["fluxerr"], level).data, rel=0.1)
    assert not np.any(np.array(data["fluxcov"])[np.ix_(curve["band"] == "r", curve["band"] == "i")])
    assert np.linalg.eigvalsh(data["fluxcov"]).min() > 0


@pytest.mark.parametrize("baseline", [[1, 1, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1], [1] * 6, [0] * 6])
def test_the_covariance_gives_the_chi2_of_the_differences(baseline):
    rng, baseline = np.random.default_rng(1), np.array(baseline, bool)
    root = np.diag(rng.uniform(1, 3, 6)) + rng.normal(0, 0.3, (6, 6))
    covariance, noise = root @ root.T, root @ rng.normal(size=6)
    error = np.sqrt(np.diag(covariance))
    flux = noise - (np.average(noise, weights=baseline / error**2) if baseline.any() else noise.mean())
    matrices = Matrices(np.arange(6), *[covariance] * 4, 0.0, 0)
    exported = flux_covariance(Band("r", np.arange(6.0), flux, error, baseline, "ab", matrices))
    steps = np.diff(np.eye(6), axis=0)
    expected = steps @ noise @ np.linalg.solve(steps @ covariance @ steps.T, steps @ noise)
    assert flux @ np.linalg.solve(exported, flux) == pytest.approx(expected)
    assert np.linalg.eigvalsh(exported).min() > 0.1


def test_sncosmo_reads_and_fits_the_snana_file(small, run, command, tmp_path):
    id = small.id_of(1)
    options = "--id", id, "--survey", "DES", "--redshift", 0.21, "--redshift-error", 0.001, "--band-map", "r=DES-r"
    assert command("export", small.folder, "--format", "snana", "-o", tmp_path, *options)[0] == 0
    meta, tables = sncosmo.read_snana_ascii(str(tmp_path / f"{id}.snana.dat"), default_tablename="OBS")
    rows = tables["OBS"]
    assert meta == {
        "SURVEY": "DES", "SNID": id, "FILTERS": "ri", "REDSHIFT_FINAL": 0.21, "ZP_FLUXCAL": 27.5, "NOBS": len(rows),
        "RA": pytest.approx(small.truth.ra[1], abs=1e-4), "DEC": pytest.approx(small.truth.dec[1], abs=1e-4),
        "END_PHOTOMETRY": None,
    }  # fmt: skip
    data = Table({"time": rows["MJD"], "flux": rows["FLUXCAL"], "fluxerr": rows["FLUXCALERR"]})
    data["band"], data["zp"], data["zpsys"] = [f"test{band[-1]}" for band in rows["BAND"]], meta["ZP_FLUXCAL"], "ab"
    assert_fit_recovers(data, small.truth, 1)


def test_an_nn2_file_solves_to_the_curve_of_the_run(small, run, command, tmp_path):
    assert command("export", small.folder, "--format", "nn2", "-o", tmp_path)[0] == 0
    for id in run.candidates["id"]:
        path = tmp_path / f"{id}.lc.dat"
        advice = shlex.split(re.search(r"--baseline \S+", path.read_text())[0])
        assert command("solve", path, *advice, "-o", tmp_path / "solved.ecsv")[0] == 0
        solved = Table.read(tmp_path / "solved.ecsv")
        for pairs in read_pairs(path):
            curve, back = measured(run.lightcurve(id, pairs.band)), solved[solved["band"] == pairs.band]
            offsets = np.array(back["flux"] - curve["flux"])
            assert np.array_equal(back["mjd"], curve["mjd"])
            assert np.array_equal(back["in_baseline"], curve["baseline"])
            assert np.ptp(offsets) < 1e-9
            assert abs(offsets[0]) < 0.02 * curve["fluxerr"].min()
            # The solver adds an internal error of its own, for the pairs' disagreement.
            assert np.array(back["fluxerr_external"]) == pytest.approx(np.array(curve["fluxerr"]), rel=0.02)
            assert np.all(back["fluxerr_internal"] < back["fluxerr_external"])


def test_pairs_without_times_are_numbered(small, run, tmp_path):
    id = small.id_of(0)
    (path,) = export_run(without(run, "lightcurves", "mjd"), "nn2", tmp_path, Request((id,)))
    assert read_pairs(path)[0].mjd.tolist() == measured(run.lightcurve(id, read_pairs(path)[0].band))["epoch"].tolist()


def test_regions_are_on_the_sky_or_on_pixels_from_one(run, tmp_path):
    circle = re.compile(r'circle\(([-\d.]+),([-\d.]+),[\d.]+"?\) # text=\{(\d+)[^{};"]*\}(?: tag=\{[a-z ]+\})+')
    blind = without(without(run, "candidates", "ra", "dec"), "rejected", "ra", "dec")
    for each, system, columns, origin in ((run, "fk5", ("ra", "dec"), 0), (blind, "image", ("x", "y"), 1)):
        candidates, rejected = export_run(each, "ds9", tmp_path, Request())
        lines = candidates.read_text().splitlines()
        assert (lines[0], lines[2]) == ("# Region file format: DS9 version 4.1", system)
        found = np.array([circle.fullmatch(line).groups() for line in lines[3:]], float)
        expected = [*(run.candidates[name] + origin for name in columns), run.candidates["id"]]
        assert found == pytest.approx(np.transpose(expected), abs=1e-3 if origin else 1e-7)
        assert rejected.read_text().count("circle(") == len(run.rejected)


@pytest.mark.parametrize("format", ["sncosmo", "snana", "nn2"])
def test_uncalibrated_fluxes_are_refused(run, tmp_path, format):
    with pytest.raises(NN2Error, match=r"needs a zero point.*--catalog"):
        export_run(without(run, "lightcurves", "zp"), format, tmp_path / "out", Request())
    assert not (tmp_path / "out").exists()


def test_unusable_bands_and_epochs_are_left_out(small, run, tmp_path, caplog):
    rows, id = run.lightcurves, small.id_of(0)
    holed = without(
        without(run, "lightcurves", "zp", rows=rows["band"] == "i"), "lightcurves", "flux", rows=rows["epoch"] == 7
    )
    table = Table.read(export_run(holed, "sncosmo", tmp_path, Request((id,)))[0])
    left = len(measured(run.lightcurve(id, "r"))) - 1
    assert set(table["band"]) == {"r"} and table["fluxcov"].shape == (left, left)
    assert np.isfinite(table["fluxcov"]).all()
    assert "band i" in caplog.text
    with pytest.raises(NN2Error, match="needs times"):
        export_run(without(run, "lightcurves", "mjd"), "snana", tmp_path, Request())


def test_only_its_own_files_are_overwritten(small, command, tmp_path):
    arguments = "export", small.folder, "--format", "ds9", "-o", tmp_path
    (tmp_path / "rejected.reg").write_text("mine")
    status, said = command(*arguments)
    assert status == 1 and "did not write" in said
    assert [path.name for path in tmp_path.iterdir()] == ["rejected.reg"]
    (tmp_path / "rejected.reg").rename(tmp_path / "mine.reg")
    assert command(*arguments)[0] == command(*arguments)[0] == 0
    assert (tmp_path / "mine.reg").read_text() == "mine"
    assert command(*arguments[:-1], tmp_path / "mine.reg")[0] == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--id 999", "no candidate 999"),
        ("--id one", "--id has 'one'"),
        ("--band-map r", "OLD=NEW"),
        ("--band-map r=a,r=b", "two names"),
        ("--band-map z=desz", "has only: i, r"),
        ("--band-map r=oldi", "last character"),
        ("--band-map r=r:", "cannot read the band"),
        ("--redshift -1", "not negative"),
        ("--redshift nan", "not negative"),
        ("--survey 'two words'", "one word"),
    ],
)
def test_mistakes_are_explained(small, command, tmp_path, options, words):
    status, said = command("export", small.folder, "--format", "snana", "-o", tmp_path, *shlex.split(options))
    assert status == 2 and words in said
    assert not list(tmp_path.iterdir())


def test_pairs_of_two_bands_are_not_merged(run, tmp_path):
    with pytest.raises(UsageError, match="two bands one name"):
        export_run(run, "nn2", tmp_path, Request(band_map={"r": "i"}))


@pytest.mark.parametrize(("band", "code"), [("TR", "TR"), ("TG", "TG"), ("TB", "TB"), ("V", "V"), ("g", "SG")])
def test_a_colour_cameras_bands_are_not_reported_as_johnsons(band, code):
    assert aavso._filter_code(band, Request()) == code


@pytest.mark.parametrize(
    ("band", "code"),
    [("Ha", "HA"), ("H-alpha", "HA"), ("H", "H"), ("zs", "ZS"), ("SZ", "SZ"), ("z", "SZ"), ("y", "Y"), ("Green", "TG")],
)
def test_the_aavsos_code_for_a_filter(band, code):
    assert aavso._filter_code(band, Request()) == code


def named(run, id, name):
    candidates = run.candidates.copy()
    candidates["name"] = [name if number == id else "" for number in candidates["id"]]
    return replace(run, candidates=candidates)


def aavso_fields(run, id, folder):
    (path,) = export_run(run, "aavso", folder, Request((id,), observer="XYZ"))
    names, *rows = (line.split(",") for line in path.read_text().splitlines()[6:])
    return [dict(zip(names, row, strict=True)) for row in rows]


@pytest.mark.parametrize(
    ("name", "written", "warns"),
    [
        ("δ Cep", "del Cep", False),
        ("µ Cep", "miu Cep", False),
        ("π¹ Gru", "pi 1 Gru", False),
        ("PSR J0437−4715", "PSR J0437-4715", False),
        ("#1, 星", "1", True),
    ],
)
def test_the_aavso_gets_a_stars_name_or_the_user_a_warning(small, run, tmp_path, caplog, name, written, warns):
    id = small.id_of(0)
    assert {row["#NAME"] for row in aavso_fields(named(run, id, name), id, tmp_path)} == {written}
    assert ("cannot hold the name" in caplog.text) == warns


@pytest.mark.parametrize(("catalog", "chart"), [("apass", "APASS DR9"), ("/data/X16382L.csv", "X16382L"), (None, "na")])
def test_the_chart_is_the_catalogue_that_calibrated_the_band(small, run, tmp_path, catalog, chart):
    stars = Table({"band": ["r", "i"], "used": [True, False]})
    calibrated = replace(run, record={"settings": {"catalog": catalog}}, calibration=stars)
    charts = {(row["FILT"], row["CHART"]) for row in aavso_fields(calibrated, small.id_of(0), tmp_path)}
    assert charts == {("SR", chart), ("SI", "na")}


def test_fitters_get_the_name_and_snana_the_frame_of_the_redshift(small, run, tmp_path):
    id = small.id_of(0)
    run, request = named(run, id, "AT 2015cx"), Request((id,), redshift=0.1)
    path = export_run(run, "snana", tmp_path, request)[0]
    assert sncosmo.read_snana_ascii(str(path), default_tablename="OBS")[0]["NAME_TRANSIENT"] == "AT_2015cx"
    assert "frame of the CMB" in path.read_text()
    assert Table.read(export_run(run, "sncosmo", tmp_path, request)[0]).meta["name"] == "AT 2015cx"


@pytest.mark.parametrize(
    ("band", "camera", "name"),
    [
        ("ZTF_g", "", "ztfg"),
        ("g", "ZTF/MOSAIC", "ztfg"),
        ("r", "LSSTCam", "lsstr"),
        ("y", "LSSTComCam", "lssty"),
        ("V", "DECam", "bessellv"),
        ("U", "", "bessellux"),
        ("y", "", None),
        ("Ha", "", None),
    ],
)
def test_the_hint_for_a_band_of_sncosmo(band, camera, name):
    assert sncosmo_tables._likely_name(band, {camera}) == name


def test_every_hint_is_a_band_that_sncosmo_has(run, tmp_path, caplog):
    bands = [*"UBVRIJHKugrizy", *(f"{letter}.00000" for letter in "grizy"), "Gaia G", "Gaia BP", "Gaia RP"]
    bands += [f"SkyMapper {letter}" for letter in "uvgriz"]
    cameras = "", "ZTF", "LSSTCam", "DECam", "Hyper Suprime-Cam", "GPC1"
    hints = {sncosmo_tables._likely_name(band, {camera}) for band in bands for camera in cameras} - {None}
    assert len(hints) > 40 and hints <= sncosmo_tables._registered_bands()
    export_run(run, "sncosmo", tmp_path, Request())
    assert "--band-map i=sdssi,r=sdssr" in caplog.text
