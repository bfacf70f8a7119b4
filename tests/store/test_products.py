import errno
import json
import pickle
import resource
import subprocess
import sys
import zipfile
from dataclasses import dataclass, replace

import numpy as np
import pytest

from nn2.engine.store.atomic import explained, scratch_folder
from nn2.engine.store.keys import file_digest, make_key
from nn2.engine.store.products import Store
from nn2.errors import StoreError
from nn2.model.flags import PixelFlag
from nn2.model.grid import Box, Patch


@dataclass(frozen=True)
class Sample:
    image: np.ndarray
    others: dict[str, np.ndarray | None]
    places: tuple[Box | Patch, ...]
    pair: tuple[str, Box] | None
    numbers: tuple[float, ...]
    flag: PixelFlag


def sample(shape=(300, 501)):
    image = np.random.default_rng(1).normal(size=shape).astype("f4")
    others = {
        "é/.": np.asfortranarray(image[:5, :7]),
        "empty": np.zeros((0, 3)),
        "scalar": np.array(True),
        "text": np.array(["a", "bc"]),
        "swapped": np.arange(3, dtype=">i2"),
        "strided": image[::2, 0],
        "none": None,
    }
    box = Box(-1, 2, np.int64(3), 4)
    numbers = (np.nan, -np.inf, np.float32(0.1), 1e-300)
    return Sample(image, others, (box, Patch("p", box, box)), ("a", box), numbers, PixelFlag.BAD | PixelFlag.SEAM)


def test_keys_are_the_same_in_another_process():
    code = "from nn2.engine.store.keys import make_key; print(make_key({'b': 1.5, 'a': ('x', None)}))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == make_key({"a": ["x", None], "b": np.float32(1.5)})


def test_keys_tell_values_apart():
    values = [("ab", "c"), ("a", "bc"), (("a",), "bc"), "1", 1, 1.0000001, True, None, "None", (), {}, Box(0, 0, 1, 1)]
    values += [np.zeros((2, 3)), np.zeros((3, 2)), np.zeros((2, 3), int), np.ones((2, 3)), (0, 0, 1, 1)]
    assert len({make_key(value) for value in values}) == len(values)
    with pytest.raises(TypeError):
        make_key(object())


def test_file_digest_is_sha256(tmp_path):
    (tmp_path / "a").write_text("abc")
    assert file_digest(tmp_path / "a") == "ba7816bf8f01cfea414140de5dae2223"


def test_a_product_comes_back_as_it_went_in(tmp_path):
    Store(tmp_path).save("a/b.c", "key", sample())
    loaded = pickle.loads(pickle.dumps(Store(tmp_path))).load("a/b.c", Sample)
    assert make_key(loaded) == make_key(sample())
    np.testing.assert_array_equal(loaded.others["é/."], sample().image[:5, :7])
    assert loaded.places == sample().places
    assert loaded.flag is PixelFlag.BAD | PixelFlag.SEAM
    assert type(loaded.image) is np.ndarray
    assert not loaded.image.flags.writeable
    assert not loaded.image.flags.owndata


def test_large_arrays_are_aligned_wherever_they_lie(tmp_path):
    store = Store(tmp_path)
    store.save("a", "key", tuple(np.ones(300_001 + n, "u1") for n in range(12)))
    assert {array.ctypes.data % 64 for array in store.load("a", tuple[np.ndarray, ...])} == {0}


def test_numpy_and_json_alone_read_a_product(tmp_path):
    Store(tmp_path).save("a", "key", sample())
    with np.load(tmp_path / "products/a.npz", allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["image"], sample().image)
        assert json.loads(archive["product.json"], parse_constant=pytest.fail)["key"] == "key"


def test_a_small_mask_takes_little_disk_and_numpy_reads_it(tmp_path):
    store, mask = Store(tmp_path), np.tri(500, 600, dtype=np.uint8)
    store.save("a", "key", mask)
    assert store.path("a").stat().st_size < mask.size / 20
    with np.load(store.path("a")) as archive:
        np.testing.assert_array_equal(archive["array"], mask)
    np.testing.assert_array_equal(store.load("a", np.ndarray), mask)


def test_a_slot_is_replaced_and_what_was_loaded_stays_valid(tmp_path):
    store = Store(tmp_path)
    assert store.key_of("a") is None
    store.save("a", "old", sample())
    old = store.load("a", Sample)
    store.save("a", "new", replace(sample(), image=np.zeros(2)))
    assert store.has("a", "new")
    assert not store.has("a", "old")
    np.testing.assert_array_equal(old.image, sample().image)
    assert store.load("a", Sample).image.tolist() == [0, 0]


def test_no_damaged_byte_gives_a_wrong_product(tmp_path):
    store = Store(tmp_path)
    value = (np.arange(12.0), np.arange(5), np.eye(70, dtype=np.uint8))
    store.save("good", "key", value)
    good = store.path("good").read_bytes()
    noticed = 0
    for place in range(len(good)):
        store.path(str(place)).write_bytes(good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :])
        if store.key_of(str(place)) is None:
            noticed += 1
        else:
            assert make_key(store.load(str(place), tuple[np.ndarray, ...])) == make_key(value)
    assert noticed > len(good) / 2


@pytest.mark.parametrize("size", [0, 100, 300_000, -1])
def test_a_cut_product_is_noticed(tmp_path, size, caplog):
    store = Store(tmp_path)
    store.save("a", "key", sample())
    store.path("a").write_bytes(store.path("a").read_bytes()[:size])
    assert not store.has("a", "key")
    assert "a.npz is damaged" in caplog.text
    with pytest.raises(StoreError, match="cannot be read"):
        store.load("a", Sample)


def test_loading_what_is_missing_or_of_another_class(tmp_path):
    store = Store(tmp_path)
    with pytest.raises(StoreError, match="missing"):
        store.load("a", Box)
    store.save("a", "key", sample())
    with pytest.raises(StoreError, match="cannot be read"):
        store.load("a", Box)


@pytest.mark.parametrize("value", [np.array([None]), {1: 2}, {"a"}, np.ma.zeros(2)])
def test_what_would_need_a_pickle_is_refused(tmp_path, value):
    with pytest.raises(TypeError):
        Store(tmp_path).save("a", "key", value)


def test_a_write_that_does_not_fit_keeps_the_old_product(tmp_path):
    store = Store(tmp_path)
    store.save("a", "old", Box(0, 0, 1, 1))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(StoreError, match="disk is full"):
            store.save("a", "new", sample())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert store.has("a", "old")
    assert not list(scratch_folder(tmp_path).iterdir())
    with pytest.raises(StoreError, match="disk is full"), explained(tmp_path):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_only_products_are_discarded(tmp_path):
    store = Store(tmp_path)
    store.save("f/ours", "key", 1)
    with zipfile.ZipFile(store.path("f/theirs"), "w"):
        pass
    for name in store.names("f"):
        store.discard(name)
    assert store.names("f") == ["f/theirs"]


def test_empty_parts_of_an_image_take_no_disk_and_read_as_zeros(tmp_path):
    image = np.zeros((2000, 1000), np.float32)
    image[900:1000], image[1500, 7] = 3, 1e-30
    store = Store(tmp_path)
    store.save("image", "key", image)
    np.testing.assert_array_equal(store.load("image", np.ndarray), image)
    with np.load(store.path("image")) as archive:  # which checks the sums
        np.testing.assert_array_equal(archive["array"], image)
    assert 512 * store.path("image").stat().st_blocks < image.nbytes / 2
