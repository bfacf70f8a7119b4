"""Finder charts of a small run, whose stack is also cut into tiles and put elsewhere on the sky."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import Sip

from changed_runs import stored_run, with_columns
from nn2.errors import NN2Error, UsageError
from nn2.output.curves import BandCurve, SourceCurves
from nn2.output.finder.brightness import latest_brightness
from nn2.output.finder.chart import make_chart
from nn2.output.finder.stars import offset_stars
from nn2.output.frames import grid_header
from plain_series import PIXEL_DEG, View, command

MARGIN_PX = 12
PIXEL_ARCSEC = 3600 * PIXEL_DEG


def chart_of(run):
    return make_chart(run, run.candidates[0], "r", None)


@pytest.fixture(scope="module")
def chart(run):
    return chart_of(run)


def grid_around(target, sky, turn_deg=0, mirrored=False):
    """A slightly bent grid, on which the target lies at ``sky``."""
    wcs = View(turn_deg=turn_deg, mirrored=mirrored).wcs(sky)
    wcs.wcs.crpix, wcs.wcs.ctype = (target["x"] + 1, target["y"] + 1), ["RA---TAN-SIP", "DEC--TAN-SIP"]
    bend = np.array([[0, 0, 5e-5], [0, 0, 0], [0, 0, 0]])
    wcs.sip = Sip(bend, bend.T, None, None, wcs.wcs.crpix)
    return wcs


def moved(run, folder, wcs, cut_x=None):
    """The run under another WCS. Its r stack becomes two tiles, whose far margins hold nonsense."""
    (folder / "stacks").mkdir(parents=True)
    with fits.open(run.folder / "stacks" / "r00c00_r.fits") as hdus:
        header, image, mask = hdus[0].header, np.array(hdus[0].data), np.array(hdus["MASK"].data)
    (height, width), x0, y0 = image.shape, -header["LTV1"], -header["LTV2"]
    edges = [0, width] if cut_x is None else [0, cut_x - x0, width]
    for n in range(len(edges) - 1):
        start, stop = max(edges[n] - MARGIN_PX, 0), min(edges[n + 1] + MARGIN_PX, width)
        columns = np.arange(start, stop)
        is_far = (columns < edges[n] - MARGIN_PX / 2) | (columns > edges[n + 1] + MARGIN_PX / 2)
        own = grid_header(wcs.to_header(relax=True).tostring(), (x0 + start, y0))
        own.update(
            FILTER="r", FWHM=header["FWHM"], CORESEC=f"[{edges[n] - start + 1}:{edges[n + 1] - start},1:{height}]"
        )
        planes = (
            fits.PrimaryHDU(np.where(is_far, 1e4, image[:, columns]), own),
            fits.ImageHDU(mask[:, columns], name="MASK"),
        )
        fits.HDUList(list(planes)).writeto(folder / "stacks" / f"r00c{n:02d}_r.fits")
    for table in ("candidates", "sources"):
        ra, dec = wcs.all_pix2world(getattr(run, table)["x"], getattr(run, table)["y"], 0)
        run = with_columns(run, table, ra=np.array(ra), dec=np.array(dec))
    return replace(run, folder=folder)


def east_and_north(start, end):
    """In arcseconds, from the components of a unit vector."""
    (ra, dec), (end_ra, end_dec) = np.radians([[start["ra"], start["dec"]], [end["ra"], end["dec"]]])
    east = np.cos(end_dec) * np.sin(end_ra - ra)
    north = np.sin(end_dec) * np.cos(dec) - np.cos(end_dec) * np.sin(dec) * np.cos(end_ra - ra)
    return 3600 * np.degrees([east, north])


def centroid(image, x, y, radius_px=5):
    rows, columns = np.indices(image.shape)
    near = np.hypot(columns - x, rows - y) < radius_px
    weights = image[near] ** 2
    return np.average(columns[near], weights=weights), np.average(rows[near], weights=weights)


@pytest.mark.parametrize(
    ("sky", "turn_deg", "mirrored"),
    [((150, 2), 0, False), ((0.0001, -60), 35, True), ((359.9999, 45), 200, False), ((80, 89.997), 100, True)],
)
def test_north_is_up_east_is_left_and_the_offsets_lead_to_the_target(run, tmp_path, sky, turn_deg, mirrored):
    run = moved(run, tmp_path, grid_around(run.candidates[0], sky, turn_deg, mirrored), cut_x=130)
    chart, target = chart_of(run), run.candidates[0]
    assert chart.stars["star"].tolist() == ["A", "B", "C"]
    for star in chart.stars:
        east, north = east_and_north(star, target)
        assert (star["east"], star["north"]) == pytest.approx((east, north), abs=1e-3)
        assert star["position_angle"] == pytest.approx(np.degrees(np.arctan2(east, north)) % 360, abs=1e-3)
        expected = len(chart.image) // 2 + east_and_north(target, star) * [-1, 1] / PIXEL_ARCSEC
        assert centroid(chart.image, *expected) == pytest.approx(expected, abs=0.15)


def test_joined_tiles_show_no_seam(run, tmp_path):
    target = run.candidates[0]
    wcs = grid_around(target, (10, 20), turn_deg=30)
    tiled = moved(run, tmp_path / "tiled", wcs, cut_x=round(target["x"]) + 3)
    for stranger in ("field2-r00c00_r.fits", "r00c00_r.edited-1.fits", "mine.fits"):
        shutil.copy(run.folder / "stacks" / "r00c00_i.fits", tiled.folder / "stacks" / stranger)
        fits.setval(tiled.folder / "stacks" / stranger, "FILTER", value="r")
    whole, joined = (chart_of(each).image for each in (moved(run, tmp_path / "whole", wcs), tiled))
    assert 0.3 < np.isfinite(whole).mean() < 0.9
    np.testing.assert_allclose(joined, whole, atol=1e-4)


@pytest.mark.parametrize("fault", ["extended", "saturated", "faint", "double", "variable", "moving", "at the edge"])
def test_an_unsuitable_star_is_passed_over(run, chart, fault):
    best, *others = chart.stars["source_id"]
    image = chart.image.copy()
    sources, candidates, rejected = run.sources.copy(), run.candidates.copy(), run.rejected.copy()
    star = sources[best - 1]
    place = {"x": star["x"] + 4, "y": star["y"], "field": 1}
    if fault in ("extended", "saturated"):
        star[fault] = True
    elif fault == "faint":
        star["fluxerr_r"] = star["flux_r"] / 10
    elif fault == "double":
        sources.add_row(place | {"flux_r": star["flux_r"] / 5, "extended": True})
    elif fault == "variable":
        candidates.add_row(place)
    elif fault == "moving":
        rejected.add_row(place | {"reason": "dipole"})
    else:
        row, column = chart.wcs.world_to_array_index_values(star["ra"], star["dec"])
        image[row, column + 2] = np.nan
    changed = replace(run, sources=sources, candidates=candidates, rejected=rejected)
    fwhm_px = fits.getval(run.folder / "stacks" / "r00c00_r.fits", "FWHM")
    stars = offset_stars(changed, run.candidates[0], "r", fwhm_px, image, chart.wcs)["source_id"].tolist()
    assert stars[:2] == others and best not in stars


def test_the_page_says_what_an_observer_needs(run, tmp_path):
    finder, target = run.finder(1, tmp_path / "chart.pdf"), run.candidates[0]
    assert (tmp_path / "chart.pdf").read_bytes().startswith(b"%PDF")
    page = "\n".join(text.get_text() for text in finder.figure.texts)
    latest = run.lightcurve(1)[run.lightcurve(1)["mjd"].argmax()]
    assert f"{target['ra']:.6f}° {target['dec']:+.6f}°" in page and f"Stack of band {latest['band']}" in page
    assert f"Latest: {latest['band']} " in page
    for star, line in zip(finder.stars, page.partition(" PA\n")[2].splitlines(), strict=False):
        name, _, _, mag, east, east_way, north, north_way, _ = line.replace("″", "").split()
        offsets = float(east) * {"E": 1, "W": -1}[east_way], float(north) * {"N": 1, "S": -1}[north_way]
        assert offsets == pytest.approx(east_and_north(star, target), abs=0.006)
        assert (name, mag) == (star["star"], f"{star['mag']:.1f}")
    (axes,) = finder.figure.axes
    labels = {text.get_text(): text for text in axes.texts}
    assert not axes.xaxis_inverted() and not axes.yaxis_inverted()
    assert [np.sign(np.subtract(labels[way].xyann, labels[way].xy)).tolist() for way in "NE"] == [[0, 1], [-1, 0]]
    side_arcsec = 3600 * len(finder.image) * finder.wcs.proj_plane_pixel_scales()[0].value
    assert f"{np.ptp(axes.lines[-1].get_xdata()) * side_arcsec:.0f}″" in labels


def test_the_command_warns_of_few_stars_and_overwrites_only_a_chart(small, tmp_path):
    arguments = "finder", small.folder, "--id", 4, "--band", "r", "--size", 0.1, "-o"
    done = command(*arguments, tmp_path / "chart.png")
    assert done.returncode == 0 and "holds 0 stars" in done.stderr and "No star" in done.stdout
    assert b"nn2 finder chart" in (tmp_path / "chart.png").read_bytes()
    (tmp_path / "mine.png").write_text("mine")
    assert command(*arguments, tmp_path / "mine.png").returncode == 1
    assert (tmp_path / "mine.png").read_text() == "mine"


def curves(flux, zpsys="ab", constant=0.0):
    days, error = np.arange(len(flux)), np.ones(len(flux))
    band = BandCurve("r", zpsys, days + 1, 60000.5 + days, np.array(flux, float), error, 0.0, constant, 0.0)
    return SourceCurves(1, "", "", (band,))


@pytest.mark.parametrize(
    ("source", "kind", "lines"),
    [
        (curves([0, 100]), "transient", ["Latest: r = 20.00 ± 0.01 (AB), 2023-02-26 12:00 UTC"]),
        (curves([0, 100], constant=900), "transient", ["Latest: r = 20.00 ± 0.01 (AB), 2023-02-26 12:00 UTC"]),
        (
            curves([0, 100], "vega", constant=900),
            "variable star",
            ["Latest, with its constant light: r = 17.50 ± 0.01 (Vega), 2023-02-26 12:00 UTC"],
        ),
        (
            curves([10, 3.5, 0]),
            "transient",
            [
                "Latest: r > 23.8 (AB, 3σ), 2023-02-27 12:00 UTC",
                "Last detection: r = 22.50 ± 0.11 (AB), 2023-02-25 12:00 UTC",
            ],
        ),
        (curves([0, 100], zpsys=""), "transient", ["No magnitude: it has no zero point"]),
    ],
)
def test_the_latest_brightness(source, kind, lines):
    assert latest_brightness(source, kind) == lines


def test_what_cannot_be_charted_is_explained(run, tmp_path):
    with pytest.raises(NN2Error, match=r"has no WCS.*--catalog"):
        with_columns(run, "candidates", ra=None, dec=None).finder(1)
    with pytest.raises(NN2Error, match=r"needs stacks/.*earlier release.*nn2 run"):
        stored_run(4, tmp_path / "old").finder(1)
    with pytest.raises(UsageError, match="has no candidate 99"):
        run.finder(99)
    with pytest.raises(UsageError, match=r"--band is 'z'.*are: [ri], [ri]"):
        run.finder(1, band="z")
    for size in (0, 600, np.nan):
        with pytest.raises(UsageError, match="--size is"):
            run.finder(1, size_arcmin=size)


@pytest.mark.parametrize("kept_bytes", [0, 100, 50_000])
def test_a_damaged_stack_is_named(run, tmp_path, kept_bytes):
    (tmp_path / "stacks").mkdir()
    whole = (run.folder / "stacks" / "r00c00_r.fits").read_bytes()
    (tmp_path / "stacks" / "r00c00_r.fits").write_bytes(whole[:kept_bytes])
    with pytest.raises(NN2Error, match=r"r00c00_r\.fits: cannot be read"):
        replace(run, folder=tmp_path).finder(1)
