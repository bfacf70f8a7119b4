import gzip
import os
import re
import shutil

import numpy as np
import pytest
from astropy.io import fits

from fits_samples import SHAPE, TAN, block, find, header, raw_file, read_one, refusal, sky, write
from nn2.config import Config
from nn2.engine.problems import Problems
from nn2.engine.store.folder import RunFolder
from nn2.errors import InputError, NN2Error
from nn2.model.field import InputRecord
from nn2.model.flags import PixelFlag
from nn2.read import limits
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames
from nn2.read.paths import describe_passed_over, find_files


def pack(path, pixels, **options):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels, header(), **options)]).writeto(path)
    return path


@pytest.mark.parametrize("name", ["a.fits", "a.FIT", "a.Fts", "a.fits.gz", "a.gz", "nuit d'été/é 1.fits"])
def test_names_and_suffixes(tmp_path, name):
    write(tmp_path / name)
    (tmp_path / "notes.txt").write_text("seeing was poor")
    (tmp_path / "log.txt.gz").write_bytes(gzip.compress(b"cloud"))
    (tmp_path / "._a.fits").write_bytes(b"a resource fork")
    frame = read_one(tmp_path)
    assert frame.name == name.split("/")[-1]
    assert frame.pixels.dtype == np.float32 and frame.pixels.flags.c_contiguous and not frame.mask.any()
    np.testing.assert_array_equal(frame.pixels, sky())


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_bitpix(tmp_path, dtype):
    pixels = sky(level=20, noise=1).astype(dtype)
    np.testing.assert_array_equal(read_one(write(tmp_path / "a.fits", pixels)).pixels, pixels.astype("f4"))


@pytest.mark.parametrize("tiled", [False, True])
def test_bscale_bzero_and_blank(tmp_path, tiled):
    stored = sky().astype("i2")
    stored[7, 9] = -32768
    path = pack(tmp_path / "a.fits.fz", stored) if tiled else write(tmp_path / "a.fits", stored)
    with fits.open(path, "update", disable_image_compression=True, do_not_scale_image_data=True) as hdus:
        hdus[-1].header.update(BSCALE=0.25, BZERO=1000.5, BLANK=-32768)
    frame = read_one(path)
    assert np.argwhere(frame.mask).tolist() == [[7, 9]] and frame.mask[7, 9] == PixelFlag.BAD
    np.testing.assert_array_equal(frame.pixels[frame.mask == 0], (stored * 0.25 + 1000.5)[frame.mask == 0])


@pytest.mark.parametrize(
    ("dtype", "method"), [("u2", "RICE_1"), ("i4", "HCOMPRESS_1"), ("f4", "RICE_1"), ("f8", "GZIP_2"), ("i2", "PLIO_1")]
)
def test_tile_compression(tmp_path, dtype, method):
    path = pack(tmp_path / "a.fz", sky().astype(dtype), compression_type=method, quantize_method=1, dither_seed=3)
    np.testing.assert_array_equal(read_one(tmp_path).pixels, fits.getdata(path).astype("f4"))


def test_axes_of_length_one_are_dropped_and_a_cube_is_refused(tmp_path):
    for path in (write(tmp_path / "a.fits", sky()[None, None]), pack(tmp_path / "b.fz", sky().astype("i2")[None])):
        np.testing.assert_allclose(read_one(path).pixels, sky(), atol=1)
    assert "c.fits: is a cube of 64 x 48 x 4" in refusal(write(tmp_path / "c.fits", np.stack([sky()] * 4)))


def test_extension_inherits_from_the_primary_header(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("a", "PE()", array=[[1.0], [2.0, 3.0]])])
    image = fits.ImageHDU(sky(), fits.Header({"FILTER": "g"}))
    fits.HDUList([fits.PrimaryHDU(header=header(GAIN=2)), table, image]).writeto(tmp_path / "a.fits")
    (file,), _ = find(tmp_path)
    cards = fits.Header.fromstring(file.header)
    assert (file.name, file.hdu, file.shape, file.meta.band, file.meta.gain) == ("a.fits", 2, SHAPE, "g", 2)
    assert (cards["NAXIS1"], cards["GAIN"], cards["FILTER"]) == (64, 2, "g")


def test_a_mosaic_gives_chips_and_a_series_does_not(tmp_path, caplog):
    for name, step in (("mosaic.fits", 0), ("series.fits", 0.1)):
        images = [fits.ImageHDU(sky(n), fits.Header(TAN | {"MJD-OBS": 57000.1 + step * (n + 1)})) for n in range(3)]
        fits.HDUList([fits.PrimaryHDU(header=header()), *images]).writeto(tmp_path / name)
    files, errors = find(tmp_path)
    assert not errors and not caplog.messages
    assert [(f.name, f.meta.chip, f.meta.exposure) for f in files[1:4]] == [
        ("mosaic.fits[2]", 1, "mosaic.fits"),
        ("mosaic.fits[3]", 2, "mosaic.fits"),
        ("series.fits[1]", None, None),
    ]
    np.testing.assert_array_equal(read_frame(files[2]).pixels, sky(2))


def test_invalid_cards_are_read_and_repaired(tmp_path):
    lines = ["GAINDL    / valueless", "GAIN    =", "GAIN    = '2,5'", "exptime =1.2D2", "FILTER  = R / no quotes"]
    lines += ["OBJECT  = 'Barnard's st\xe4r'", "FILTER  = 'V'", "SATURATE= 5e4x", "\x00\x01 junk", "A B = 'open"]
    (file,), _ = find(raw_file(tmp_path / "a.fits", lines))
    assert (file.meta.gain, file.meta.exptime_s, file.meta.band, file.meta.saturation) == (2.5, 120, "R", None)
    assert "FILTER is repeated" in " ".join(file.meta.notes) and "SATURATE = '5e4x'" in " ".join(file.meta.notes)
    assert dict(fits.Header.fromstring(file.header))["OBJECT"] == "Barnard's st r"


def test_folders_are_searched_except_outputs_and_hidden_ones(tmp_path):
    for seed, folder in enumerate(["n1", "n2/deep", "out", "old", ".trash"]):
        write(tmp_path / folder / "a.fits", sky(seed))
    for folder in ("out", "old"):
        (tmp_path / folder / "a.fits").unlink()
        with RunFolder(tmp_path / folder) as run:
            run.write("differences/a.fits", write)
    (tmp_path / "n2" / "run.json").write_text('{"program": "another"}')
    (tmp_path / "n1" / "loop").symlink_to(tmp_path)
    files, errors = find_frames([tmp_path], Config(), exclude=tmp_path / "out")
    assert [file.name for file in files] == ["n1/a.fits", "deep/a.fits"] and not errors
    assert find_files([tmp_path], None).passed_over == {"run folder": 2, "hidden folder": 1, ".json file": 1}


def test_frames_in_a_folder_that_also_holds_a_run_are_not_skipped_in_silence(tmp_path):
    write(tmp_path / "a.fits")
    write(tmp_path / "night" / "b.fits", sky(1))
    with RunFolder(tmp_path / "night") as run:
        run.write("matrices.fits", write)
    files, (error,) = find(tmp_path)
    assert [file.name for file in files] == ["a.fits"]
    assert "night: is a run folder" in str(error) and "1 FITS file (b.fits)" in str(error)


def test_a_fits_image_is_known_by_its_content_and_all_else_is_counted(tmp_path):
    for n, name in enumerate(["a.new", "b.new", "c.0001", "d"]):
        write(tmp_path / name, sky(n))
    fits.PrimaryHDU(header=fits.Header(TAN)).writeto(tmp_path / "a.wcs")
    for name in ("a.axy", "b.axy"):
        fits.BinTableHDU.from_columns([fits.Column("X", "E", array=[1.0])]).writeto(tmp_path / name)
    (tmp_path / "e.CR2").write_bytes(b"II*")
    (tmp_path / "f.new").write_bytes((tmp_path / "a.new").read_bytes()[:5000])
    files, (error,) = find(tmp_path)
    assert [file.name for file in files] == ["a.new", "b.new", "c.0001", "d"] and "f.new: is truncated" in str(error)
    passed_over = describe_passed_over(find_files([tmp_path], None).passed_over)
    assert passed_over.endswith("2 .axy files, 1 .wcs file, 1 .cr2 file.")


def test_folders_deeper_than_python_recurses(tmp_path):
    if os.pathconf(tmp_path, "PC_PATH_MAX") < 4000:
        pytest.skip("this system's paths are too short")
    folders = [tmp_path / ("d/" * depth) for depth in range(1, 1101)]
    for folder in folders:
        folder.mkdir()
    try:
        write(folders[-1] / "a.fits")
        assert read_one(tmp_path).name == "a.fits"
    finally:  # pytest's own clearing up recurses
        (folders[-1] / "a.fits").unlink()
        for folder in reversed(folders):
            folder.rmdir()


def test_thousands_of_bad_files_give_a_few_warnings_and_all_are_recorded(caplog):
    problems = Problems()
    for n in range(3000):
        problems.refuse(InputRecord(f"{n}.fits", f"{n}.fits", None, "r", None, f"is truncated at byte {n}"))
    problems.refuse(InputRecord("z.fits", "z.fits", None, "r", None, "is empty"))
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert len(warnings) == 7 and "any more with that cause" in warnings[5] and "z.fits: is empty" in warnings[6]
    assert len(problems.left_out) == 3001 and "3000 of the 3001" in str(problems.too_few_epochs("there is none"))


def test_one_exposure_given_twice_is_used_once(tmp_path, caplog):
    path = write(tmp_path / "a.fits")
    shutil.copy(path, tmp_path / "a copy.fits")
    write(tmp_path / "a.fits.gz")
    pack(tmp_path / "a.fz", sky(), quantize_level=4)
    files, errors = find(tmp_path, path)
    assert [file.name for file in files] == ["a.fits"]
    assert {error.name for error in errors} == {"a copy.fits", "a.fits.gz", "a.fz"}
    assert all("same exposure as a.fits" in error.cause for error in errors)
    assert caplog.messages == ["Given twice and used once: a.fits."]


def test_equal_times_are_noted_and_lose_no_frame(tmp_path):
    write(tmp_path / "a.fits")
    pack(tmp_path / "b.fz", sky(1))
    write(tmp_path / "c.fits", sky() + (np.indices(SHAPE)[0] == 3))
    write(tmp_path / "d.fits", sky(2), FILTER="g")
    files, errors = find(tmp_path)
    assert not errors and ["same time" in "".join(file.meta.notes) for file in files] == [True, True, True, False]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: b"<html>404</html>", "is not a FITS file"),
        (lambda data: data[:400], "no END card"),
        (lambda data: data[:5000], "is truncated"),
        (lambda data: gzip.compress(data)[:-2000], "truncated or damaged gzip"),
        (lambda data: gzip.compress(data[:5000]), "is truncated"),
        (lambda data: data.replace(b"-32", b"-33", 1), "BITPIX is -33"),
        (lambda data: data[:400].ljust(80 * limits.MAX_HEADER_CARDS + 2880), "the limit"),
    ],
)
def test_damaged_files_are_refused_with_the_cause(tmp_path, content, cause):
    path = write(tmp_path / "a.fits")
    path.write_bytes(content(path.read_bytes()))
    assert refusal(path).startswith("a.fits: ") and cause in refusal(path)


def test_files_without_a_frame(tmp_path):
    assert "holds no FITS files" in refusal(tmp_path)
    assert "not a file or folder" in refusal(tmp_path / "absent.fits")
    (tmp_path / "a.fits.bz2").touch()
    assert "Unpack it" in str(find(tmp_path)[1][0])
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])]).writeto(tmp_path / "table.fits")
    assert "holds no image" in refusal(tmp_path / "table.fits")
    assert "has 64 pixels" in refusal(write(tmp_path / "spectrum.fits", sky()[0]))


def test_missing_last_padding_and_trailing_junk_do_no_harm(tmp_path):
    path = write(tmp_path / "a.fits")
    data = path.read_bytes()
    for content in (data[: 2880 + sky().nbytes], data + b"junk"):
        path.write_bytes(content)
        np.testing.assert_array_equal(read_one(path).pixels, sky())


def test_a_file_that_changes_after_it_was_found(tmp_path):
    path = write(tmp_path / "a.fits")
    (file,), _ = find(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        read_frame(file)


def test_sizes_are_refused_before_memory_is_spent(tmp_path):
    assert "claims more data" in refusal(raw_file(tmp_path / "a.fits", ["NAXIS1  = 2000000000000"]))
    assert "NAXIS is 1000000000" in refusal(raw_file(tmp_path / "b.fits", ["NAXIS   = 1000000000"]))
    path = pack(tmp_path / "c.fz", sky())
    path.write_bytes(path.read_bytes().replace(b"ZNAXIS1 =" + b"64".rjust(21), b"ZNAXIS1 =" + b"64000000".rjust(21)))
    assert "the limit is 400,000,000" in refusal(path)
    path.write_bytes(path.read_bytes().replace(b"64000000", b"   64000"))
    assert "more pixels than its tiles hold" in refusal(path)
    path.write_bytes(re.sub(rb"(TFIELDS = ).{20}", rb"\g<1>" + b"9" * 20, path.read_bytes()))
    assert "TFIELDS is 999" in refusal(path)
    path = write(tmp_path / "d.fits")
    empty = block(["XTENSION= 'IMAGE'", "BITPIX  = 8", "NAXIS   = 0"])
    path.write_bytes(path.read_bytes() + empty * (limits.MAX_EXTENSIONS + 1))
    assert "more than 2000 extensions" in refusal(path)


@pytest.mark.parametrize("limit", ["MAX_FRAMES", "MAX_EXPOSURES"])
def test_too_many_frames(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    for seed in range(3):
        write(tmp_path / f"{seed}.fits", sky(seed))
    with pytest.raises(NN2Error, match="limit"):
        find(tmp_path)


def test_a_gzip_file_of_too_many_pixels_is_refused_without_unpacking_it(tmp_path):
    """Its stream is broken just after the header, so to read on would give another error."""
    cards = {"SIMPLE": "T", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 100_000, "NAXIS2": 100_000}
    start = gzip.compress(block([f"{key:8}= {value:>20}" for key, value in cards.items()]) + bytes(2**20))
    (tmp_path / "a.fits.gz").write_bytes(start + b"broken" * 2_000_000)
    assert "has 100000 x 100000 pixels" in refusal(tmp_path / "a.fits.gz")
