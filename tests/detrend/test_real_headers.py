"""Every real Suprime-Cam header at hand, written into a file with empty pixels."""

import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from detrend_support import CAMERAS, recognised
from nn2.detrend.cameras import camera_named
from nn2.detrend.header import ChipHeader
from nn2.detrend.layout import find_layout
from nn2.read.headers.wcs import parse_wcs

CONTAINER = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS|EXTEND|[PG]COUNT|TF|TTYPE|EXTNAME|BSCALE|BZERO|BLANK|Z[A-CE-Z]|ZDI"
)
MIT, HAMAMATSU = "Suprime-Cam MIT", "Suprime-Cam Hamamatsu"
MIT_CHIPS = ["w67c1", "w6c1", "si005s", "si001s", "si002s", "si006s", "w93c2", "w9c2", "w4c5", "w7c3"]
HAMAMATSU_CHIPS = ["nausicaa", "kiki", "fio", "sophie", "sheeta", "satsuki", "chihiro", "clarisse", "ponyo", "san"]
FILES = {
    "suprime_mit_2005_raw_10chips.txt": (MIT, "g", 10, (4100, 2048), False),
    "suprime_mit_2005_solved_10chips.txt": (MIT, "g", 10, (4100, 2048), True),
    "suprime_mit_2003_solved_2chips.txt": (MIT, "R", 2, (4100, 2048), True),
    "suprime_mit_2007_lsst_processed.yaml": (MIT, "r", 1, (4096, 2048), True),
    "suprime_ham_2008_raw_10chips.txt": (HAMAMATSU, "VR", 10, (4177, 2048), False),
    "suprime_ham_2008_solved_10chips.txt": (HAMAMATSU, "VR", 10, (4177, 2048), True),
    "suprime_ham_2009_single_chip.txt": (HAMAMATSU, "B", 1, (4177, 2048), False),
    "suprime_ham_2010_raw_2chips.txt": (HAMAMATSU, "R", 2, (4177, 2048), False),
    "suprime_ham_2013_raw_2chips.txt": (HAMAMATSU, "I", 2, (4177, 2048), False),
}


def read_headers(path):
    if path.suffix == ".yaml":
        rows = re.findall(r"^- \[([\w-]{1,8}), (Int|Double|String), '?([^,']*)", path.read_text(), re.MULTILINE)
        types = {"Int": int, "Double": float, "String": str}
        return [fits.Header({key: types[kind](value) for key, kind, value in rows})]
    text = re.sub(r"^#.*\n", "", path.read_text(), flags=re.MULTILINE)
    headers = [fits.Header.fromstring(block, sep="\n") for block in text.split("\nEND\n")]
    return [header for header in headers if header.get("NAXIS") == 2]


def write_hollow(path, header):
    """The pixels are a hole in the file, which takes neither time nor disk."""
    bitpix, width, height = (header.get(f"Z{key}", header[key]) for key in ("BITPIX", "NAXIS1", "NAXIS2"))
    start = fits.Header({"SIMPLE": True, "BITPIX": bitpix, "NAXIS": 2, "NAXIS1": width, "NAXIS2": height})
    start.extend([card for card in header.cards if not CONTAINER.match(card.keyword)], strip=False)
    with path.open("wb") as file:
        file.write(start.tostring().encode())
        file.truncate(file.tell() + -(-width * height * abs(bitpix) // 8 // 2880) * 2880)


@pytest.fixture(scope="module")
def chips(real_data, tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("headers"), {}
    for source in (real_data.parent / "instruments" / "headers").glob("*_*"):
        for n, header in enumerate(read_headers(source)):
            path = folder / f"{source.stem}_{n}.fits"
            with warnings.catch_warnings(action="ignore"):
                write_hollow(path, header)
            found.setdefault(source.name, []).append((header, *recognised(path)))
    return found


def layout_of(file):
    return find_layout(file, ChipHeader(file.header), camera_named(file.meta.camera, CAMERAS))


def test_only_megacam_is_not_recognised(chips):
    (other,) = set(chips) - set(FILES)
    assert "megacam" in other
    assert chips[other][0][1].meta.camera is None


@pytest.mark.parametrize("name", FILES)
def test_chip_band_time_and_size(chips, name):
    camera, band, count, shape, processed = FILES[name]
    assert len(chips[name]) == count
    assert len({file.meta.exposure for _, file in chips[name]}) == 1
    for header, file in chips[name]:
        meta, layout = file.meta, layout_of(file)
        assert (meta.camera, meta.band, meta.kind) == (camera, band, "science")
        assert (MIT_CHIPS if camera == MIT else HAMAMATSU_CHIPS)[meta.chip] == header["DETECTOR"]
        clock = Time([f"{header['DATE-OBS']}T{header[card]}" for card in ("UT-STR", "UT-END")]).mjd
        # Real clocks fall up to a second short of EXPTIME, and MJD-STR is rounded.
        assert meta.mjd == pytest.approx(clock.mean(), abs=1 / 86400)
        assert (layout.shape, bool(layout.processed), meta.surface_brightness) == (shape, processed, processed)
        assert ("RA---TPV" if "solved" in name else "RA---TAN-SIP") in meta.wcs


def test_mit_sections(chips):
    for _, file in chips["suprime_mit_2005_raw_10chips.txt"]:
        (amplifier,) = layout_of(file).amplifiers
        sections = ("[1:2048,1:4100]", "[2049:2080,1:4100]")
        if file.meta.chip in (0, 1, 2, 3, 4, 9):
            sections = ("[33:2080,1:4100]", "[1:32,1:4100]")
        assert (str(amplifier.data), str(amplifier.overscan)) == sections


@pytest.mark.parametrize("name", [name for name, row in FILES.items() if row[0] == HAMAMATSU and not row[4]])
def test_hamamatsu_sections_are_in_order_of_x(chips, name):
    for header, file in chips[name]:
        amplifiers, upper = layout_of(file).amplifiers, file.meta.chip in (0, 1, 2, 6, 7)
        columns = ["9:520", "617:1128", "1145:1656", "1753:2264"]
        assert [str(each.data) for each in amplifiers] == [f"[{x},49:4225]" for x in columns]
        assert [each.overscan.x.start + 1 for each in amplifiers] == [521, 569, 1657, 1705]
        assert amplifiers[0].parallel_overscan.y == (range(48) if upper else range(4225, 4273))
        assert [each.gain for each in amplifiers] == [header[f"S_GAIN{n}"] for n in ("1234" if upper else "4321")]


def test_zero_points_of_processed_copies(chips):
    for header, file in chips["suprime_ham_2008_solved_10chips.txt"] + chips["suprime_mit_2005_solved_10chips.txt"]:
        assert file.meta.zero_point == header["PHOTZP"]
    assert chips["suprime_mit_2007_lsst_processed.yaml"][0][1].meta.zero_point == pytest.approx(34.7526, abs=1e-4)
    assert chips["suprime_mit_2005_raw_10chips.txt"][0][1].meta.zero_point is None


def gaia_solution(header):
    cards = [card for card in header.cards if card.keyword.startswith(("CRPIX", "CRVAL", "CD1_", "CD2_", "PV"))]
    return WCS(fits.Header([*cards, ("CTYPE1", "RA---TPV"), ("CTYPE2", "DEC--TPV")]))


def on_sky(wcs, header):
    """A lattice over the chip, as complex arcseconds from the pointing."""
    plane = WCS(naxis=2)
    plane.wcs.ctype, plane.wcs.crval = ["RA---TAN", "DEC--TAN"], [header["CRVAL1"], header["CRVAL2"]]
    return (
        3600 * plane.wcs_world2pix(wcs.all_pix2world(np.mgrid[0:2047:9j, 0:4095:17j].reshape(2, -1).T, 0), 0) @ [1, 1j]
    )


def residual_px(model, truth):
    """The rms after a shift and a rotation."""
    model, truth = model - model.mean(), truth - truth.mean()
    return np.sqrt(np.mean(np.abs(model * np.exp(1j * np.angle(np.vdot(model, truth))) - truth) ** 2)) / 0.202


@pytest.mark.parametrize("exposure", ["mit_2005", "ham_2008"])
def test_distortion_model_against_gaia(chips, exposure):
    solved = {file.meta.chip: (header, file) for header, file in chips[f"suprime_{exposure}_solved_10chips.txt"]}
    for _, raw in chips[f"suprime_{exposure}_raw_10chips.txt"]:
        header, processed = solved[raw.meta.chip]
        truth, model = on_sky(gaia_solution(header), header), on_sky(parse_wcs(raw.meta.wcs), header)
        assert np.abs(on_sky(parse_wcs(processed.meta.wcs), header) - truth).max() < 0.001
        assert np.abs(model - truth).max() < 20
        assert residual_px(model, truth) < 1.2
