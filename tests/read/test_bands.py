import pytest

from fits_samples import find, sky, write
from nn2.read.bands import join_bands
from nn2.read.headers.instruments import load_instruments

ASIAIR = {"CREATOR": "ZWO ASIAIR Plus"}


@pytest.fixture
def joined(tmp_path):
    """The metadata of one frame in each of these filters, in their order."""

    def read(*filters, cards=None, **by_hand):
        for n, name in enumerate(filters):
            write(tmp_path / f"{n}.fits", sky(n), FILTER=name, **{"MJD-OBS": 57000.123 + n} | (cards or {}))
        return [file.meta for file in join_bands(find(tmp_path)[0], by_hand, load_instruments())]

    return read


def test_spellings_of_one_filter_are_one_band_with_a_note(joined):
    plain, *others, capital, _ = joined("r", "rp", "r'", "SDSS-r", "ZTF_r", "r.00000", "R", "R")
    assert {meta.band for meta in (plain, *others)} == {"r"} and capital.band == "R"
    assert all("is taken as band r" in meta.notes[0] for meta in others)
    assert plain.notes == capital.notes == ()


def test_a_series_with_one_spelling_keeps_it(joined):
    assert [(meta.band, meta.notes) for meta in joined("rp", "rp")] == [("rp", ())] * 2


@pytest.mark.parametrize("other", ["R", "Rc", "i", "r narrow", "g-r", "F625W"])
def test_other_filters_stay_apart(joined, other):
    assert [meta.band for meta in joined("r", other)] == ["r", other]


def test_the_setting_joins_and_splits(joined):
    metas = joined("r", "rp", "ZTF_r", "Red", ZTF_r="ZTF_r", Red="r")
    assert [meta.band for meta in metas] == ["r", "r", "ZTF_r", "r"]


def test_a_band_of_one_frame_suggests_the_setting(joined):
    *_, lone = joined("V", "V", "Green")
    assert 'bands = { "Green" = "V" }' in lone.notes[0]


@pytest.mark.parametrize(
    ("filters", "cards", "bands"),
    [
        ("H H", ASIAIR, "Ha Ha"),
        ("H O S", None, "Ha O S"),
        ("H Halpha", ASIAIR, "Ha Ha"),
        ("J H Ks", ASIAIR, "J H Ks"),
        ("L R G B", None, "L TR TG TB"),
        ("R G B", None, "TR TG TB"),
        ("G G", ASIAIR, "TG TG"),
        ("L R", None, "L TR"),
        ("B V R L", ASIAIR, "B V R L"),
        ("B R I", ASIAIR, "B R I"),
        ("G R I Z", None, "g r i z"),
        ("HSC-R HSC-R2 g_6 g_01", None, "r r g g"),
    ],
)
def test_the_instrument_and_the_other_filters_settle_a_letter(joined, filters, cards, bands):
    metas = joined(*filters.split(), cards=cards)
    assert [meta.band for meta in metas] == bands.split()
    for written, meta in zip(filters.split(), metas, strict=True):
        assert any(f"Filter {written} is taken as" in note for note in meta.notes) == (written != meta.band)


@pytest.mark.parametrize(
    ("letter", "cards", "setting"), [("H", None, 'H = "Ha"'), ("G", None, 'G = "TG"'), ("R", ASIAIR, 'R = "TR"')]
)
def test_a_letter_that_nothing_settles_names_the_setting(joined, letter, cards, setting):
    meta, _ = joined(letter, letter, cards=cards)
    assert meta.band == letter and setting in meta.notes[0]


def test_the_setting_overrules_the_instrument(joined):
    metas = joined("H", "H", "G", "G", cards=ASIAIR, H="H", G="V")
    assert [(meta.band, meta.notes) for meta in metas] == [("H", ())] * 2 + [("V", ())] * 2


def test_a_master_flat_with_no_camera_follows_its_frames(tmp_path):
    write(tmp_path / "light.fits", FILTER="H", INSTRUME="ZWO ASI2600MM", **ASIAIR)
    write(tmp_path / "master.fits", sky(1), FILTER="H", IMAGETYP="Master Flat")
    assert [file.meta.band for file in join_bands(find(tmp_path)[0], {}, load_instruments())] == ["Ha", "Ha"]
