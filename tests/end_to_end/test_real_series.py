"""Series from real telescopes."""

import os
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table, join

import nn2
from plain_series import nearest, without

KMTNET_STARS = """ra,dec,B
00:56:49.70,-37:01:38.31,16.32
00:56:46.43,-37:02:29.50,17.16
00:56:58.27,-36:58:16.60,15.62
"""
AT2015CX = 14.263292, -37.039889


@pytest.fixture(scope="module")
def kmtnet(real_data, tmp_path_factory):
    """A run of the good frames, and the same once the bad ones are added. `partners` only saves time."""
    data, folder = real_data / "kmtnet-at2015cx", tmp_path_factory.mktemp("kmtnet")
    (folder / "stars.csv").write_text(KMTNET_STARS)
    inputs = [data / "frames"], [data / "frames", data / "bad"]
    return [nn2.run(each, folder / "run", catalog=folder / "stars.csv", partners=8, jobs=1) for each in inputs]


def supernova(run):
    best = run.candidates[:3]
    miss_arcsec = 3600 * np.hypot((best["ra"] - AT2015CX[0]) * np.cos(np.radians(37)), best["dec"] - AT2015CX[1])
    assert miss_arcsec.min() < 1
    curve = run.lightcurve(best["id"][miss_arcsec.argmin()])
    curve["file"] = run.epochs["file"][curve["epoch"] - 1]
    return curve[~np.ma.getmaskarray(curve["flux"])]


def test_the_kmtnet_supernova_follows_its_aperture_photometry(real_data, kmtnet):
    check = Table.read(real_data / "kmtnet-at2015cx/aperture_check.csv")
    both = join(supernova(kmtnet[0]), check, "file", table_names=("nn2", "check"))
    line = np.polyval(np.polyfit(both["flux_nn2"], both["flux_check"], 1), both["flux_nn2"])
    assert len(both) >= 37 and mad_std(both["flux_check"] - line) < 0.05 * both["flux_check"].max()


def test_the_kmtnet_supernova_peaks_at_its_known_magnitude(kmtnet):
    curve = supernova(kmtnet[1])
    peak = np.median(np.asarray(curve["flux"][np.abs(curve["mjd"] - 57304) < 2.5]))
    assert 25 - 2.5 * np.log10(peak) == pytest.approx(18.7, abs=0.1)


def test_the_kmtnet_supernova_is_a_transient(kmtnet):
    for run in kmtnet:
        assert run.candidates["class"][run.candidates["id"] == supernova(run)["id"][0]].tolist() == ["transient"]


def test_a_target_beside_the_kmtnet_supernova_is_that_supernova(kmtnet, tmp_path):
    folder = shutil.copytree(kmtnet[1].folder, tmp_path / "run")
    run = nn2.measure_at(folder, target={"AT 2015cx": (AT2015CX[0], AT2015CX[1] + 0.5 / 3600)})
    assert len(run.candidates) == len(kmtnet[1].candidates) and run.candidates["name"][0] == "AT 2015cx"
    id = run.candidates["id"][0]
    assert run.lightcurve(id)["mag"].min() == pytest.approx(18.7, abs=0.15)
    assert run.plot(id).axes[0].get_ylabel() == "Magnitude (Vega)"
    assert abs(run.zero_levels["constant"][0]) < 3 * run.zero_levels["constant_error"][0]  # it has no host


def test_bad_kmtnet_frames_are_refused_or_harmless(kmtnet):
    reasons = {row["file"][-9:-5]: row["reason"] for row in kmtnet[1].epochs if not row["used"]}
    for number, cause in {"9562": "another field", "1618": "another field", "7465": "no stars"}.items():
        assert cause in reasons[number]
    both = join(*map(supernova, kmtnet), "file", metadata_conflicts="silent")
    assert len(both) >= 37 and np.abs((both["flux_1"] - both["flux_2"]) / both["fluxerr_1"]).max() < 1


def test_the_decam_transient_is_found_with_times_from_a_manifest(real_data, tmp_path):
    data = real_data / "decam-transient"
    reference = data / "frames/DEC-OBS04a.mini.fits"
    run = nn2.run(data / "frames", tmp_path, manifest=data / "true_times.csv", reference=reference, jobs=1)
    source = nearest(run, 128.6, 127.6, 1.5)
    assert source["class"] == "one night" and not np.ma.is_masked(source["host_id"])
    curve = run.lightcurve(source["id"])
    assert np.allclose(curve["mjd"], np.sort(Table.read(data / "true_times.csv")["mjd"]), rtol=0, atol=1e-3)
    late = curve["mjd"] > 58000
    assert curve["flux"][late].min() > curve["flux"][~late].max() + 3 * curve["fluxerr"].max()


def cutouts(paths, folder, margin_px):
    """The frames less a margin on every side. In a crowded field, the stars around one are enough to measure it."""
    folder.mkdir()
    for path in paths:
        pixels, header = fits.getdata(path, header=True)
        inner = pixels[margin_px:-margin_px, margin_px:-margin_px]
        fits.writeto(folder / path.name, inner, without(header, "BIASSEC", "TRIMSEC"), output_verify="silentfix")
    return sorted(folder.iterdir())


def test_the_saao_variable_is_found_in_a_crowded_field_with_no_wcs(real_data, tmp_path):
    margin_px = 128
    frames = cutouts(sorted((real_data / "saao-kb13475").rglob("*.fit*"))[::5], tmp_path / "frames", margin_px)
    run = nn2.run(frames, tmp_path / "run", reference=frames[0], jobs=1)
    variable = nearest(run, 253 - margin_px, 252 - margin_px, 2)
    assert run.epochs["used"].all() and np.ma.is_masked(variable["ra"])


def test_nothing_varies_between_the_two_toros_frames(real_data, tmp_path):
    run = nn2.run(real_data / "toros-null", tmp_path, jobs=1)
    assert run.epochs["used"].all() and run.pairs["used"].all() and not run.failures
    assert len(run.candidates) == 0


def test_the_spitzer_transit_follows_its_aperture_photometry_and_nothing_else_varies(real_data, tmp_path):
    data = real_data / "spitzer-hd189733"
    run = nn2.run(data / "frames", tmp_path, at_pixel=[(146.4, 197.5)], jobs=1)
    assert run.epochs["used"].all() and not run.doubts
    assert np.hypot(run.candidates["x"] - 146.4, run.candidates["y"] - 197.5).max() < 1  # it may be found blind too
    (star,) = run.candidates[run.candidates["forced"]]
    flux, check = run.lightcurve(star["id"])["flux_total"], Table.read(data / "aperture_check.csv")["ratio_146_198"]
    assert np.abs(flux / flux.mean() - check / check.mean()).max() < 0.005


def test_sn2007i_is_found_on_its_host_against_another_telescope(real_data, tmp_path):
    data = real_data / "sn2007I"
    run = nn2.run(data / "frames", tmp_path, manifest=data / "manifest.csv", jobs=1)
    assert nearest(run, 499, 501.3, 1.5)["significance"] > 10 and len(run.candidates) <= 2


def test_ztf_stamps_are_refused_since_their_two_stars_disagree(real_data, tmp_path):
    with pytest.raises(nn2.NN2Error, match="too few constant stars"):
        nn2.run(real_data / "ztf-stamps/frames", tmp_path, jobs=1)


def test_the_ogle_cepheid_follows_the_published_table(real_data, tmp_path):
    data = real_data / "ogle-cepheid"
    run = nn2.run(data / "frames", tmp_path, reference=data / "frames/o4197930.10.fts", partners=3, jobs=1)
    cepheid = nearest(run, 229.6, 231.4, 1)
    assert cepheid["class"] == "variable star" and cepheid["period"] == pytest.approx(3.785, abs=0.01)
    curve, table = run.lightcurve(cepheid["id"]), np.loadtxt(data / "cepheid.dat")
    days = np.asarray(curve["mjd"] - curve["mjd"][0])
    lag_days = np.abs(table[:, 1] - days[:, None])
    is_listed = lag_days.min(1) < 0.001  # the table lacks two of the frames
    flux, ratio = curve["flux"][is_listed], table[lag_days.argmin(1)[is_listed], 0]
    line = np.polyval(np.polyfit(flux, ratio, 1), flux)
    assert is_listed.sum() == 23
    assert np.std(line / ratio) < 0.01


def test_xo1_is_centred_on_its_star_although_the_wcs_is_off(real_data, tmp_path):
    run = nn2.run(real_data / "arcsat-xo1/frames", tmp_path, target={"XO-1": (240.549375, 28.169556)}, jobs=1)
    assert tuple(run.candidates[0]["x", "y"]) == pytest.approx((524.1, 560.1), abs=0.5)
    assert np.array(run.lightcurve(1)["mag_total"]) == pytest.approx([10.75, 10.75], abs=0.1)


def test_both_places_of_pluto_are_found(real_data, tmp_path):
    data = real_data / "nickel-pluto"
    run = nn2.run(data, tmp_path, reference=next(data.rglob("d3099.fits*")), jobs=1)
    assert {nearest(run, x, y, 1)["id"] for x, y in [(479.3, 435.4), (521.5, 456.3)]} == {1, 2}
    assert len(run.candidates) == 2


def separations_arcsec(run, ra, dec):
    return 3600 * np.hypot((run.candidates["ra"] - ra) * np.cos(np.radians(dec)), run.candidates["dec"] - dec)


def test_the_specks_of_two_stacked_frames_are_rejected_and_their_variable_is_not(real_data, tmp_path):
    run = nn2.run(real_data / "stacked-sn2019iee/frames", tmp_path, jobs=1)
    assert run.epochs["used"].tolist() == [True, True]
    assert separations_arcsec(run, 256.21088, 41.61773).min() < 1.5 and len(run.candidates) <= 4
    assert run.candidates["class"][0] == "unclear"  # two nights cannot tell this star from a transient


def test_the_liverpool_quasar_fades_although_one_frame_has_a_broken_sky(real_data, tmp_path):
    run = nn2.run(real_data / "liverpool-u", tmp_path, target=["09:45:11.08,+17:45:44.8"], jobs=1)
    curve = run.lightcurve(1)
    assert len(run.candidates) == 1 and np.all(curve["flux_total"] > 2.5 * curve["fluxerr_total"])
    fading = 2.5 * np.log10(curve["flux_total"][0] / curve["flux_total"][1])
    error = 1.086 * np.hypot(*(curve["fluxerr_total"] / curve["flux_total"]))
    assert error < 0.4 and fading == pytest.approx(1.2, abs=2 * np.hypot(error, 0.2))  # published: 1.2 ± 0.2


def test_the_jwst_source_is_found_in_its_small_galaxy(real_data, tmp_path):
    run = nn2.run(real_data / "jwst-nucleus", tmp_path, jobs=1)
    assert not np.ma.is_masked(nearest(run, 234.5, 647, 1.5)["host_id"]) and len(run.candidates) <= 8


@pytest.mark.skipif("NN2_SLOW_TESTS" not in os.environ, reason="it takes two minutes, and NN2_SLOW_TESTS is not set")
def test_the_lowell_binary_is_a_variable_star_among_few_other_candidates(real_data, tmp_path):
    run = nn2.run(real_data / "lowell-raw", tmp_path, jobs=1)
    assert run.epochs["used"].sum() == 9 and len(run.movers) and len(run.candidates) <= 3
    assert separations_arcsec(run, 124.66533, 25.50833)[0] < 1.5 and run.candidates["class"][0] == "variable star"
    assert not any("PSF" in each for each in run.epochs["taken_out"].tolist() if each)
