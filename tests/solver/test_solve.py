import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from nn2.api.solve import solve
from nn2.cli.app import app
from nn2.errors import InputError, NN2Error, UsageError
from nn2.read.tables.pairs import PairMatrices, format_pairs, read_pairs

MJD = 57000.25 + 10 * np.arange(6)
FLUX = np.array([0.0, 1, 50, 100, 40, 2])
A, E = FLUX - FLUX[:, None], np.full((6, 6), 2.0)
ROWS = [(MJD[j], "r", 10 * A[i, j], 20.0, 27.5, MJD[i]) for i in range(6) for j in range(i)]
NAMES = ("mjd", "band", "flux_difference", "error", "zeropoint", "template_mjd")


@pytest.fixture
def pairs(tmp_path):
    path = tmp_path / "sn.lc.dat"
    path.write_text("# MJD photcode flux dflux zpmag refMJD\n" + "".join(" ".join(map(str, r)) + "\n" for r in ROWS))
    return path


def run(*arguments):
    result = CliRunner().invoke(app, ["solve", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def append(path, text):
    path.write_text(path.read_text() + text)


@pytest.mark.parametrize(
    ("flags", "level"),
    [
        ("", 2),
        ("--raw", FLUX.mean()),
        ("--zeroMJDmax 57011", 0.5),
        ("--zeroMJDmin 57050 --zeroMJDmax 57011", 1),
        ("--zeroMJDmin 57000 --zeroMJDmax 57021", 0.5),
        ("--zeroMJDmax 57021 --clipsigma 100", 17),
        ("--zeroMJDmax 57021 --zerotype mean", 17),
        ("--zeroMJDmax 57021 --zerotype median", 1),
        ("--baseline :57001 --external-fit literal", 0),
        ("--baseline auto", 1),
    ],
)
def test_flags_of_the_authors_program(pairs, flags, level):
    run(pairs, *flags.split())
    written = np.loadtxt(pairs.with_name("sn.nn2.dat"), usecols=(0, 2, 3, 4, 5))
    assert_allclose(written.T, [MJD, FLUX - level, [2**0.5] * 6, [2**0.5] * 6, [0] * 6], atol=1e-6)


def test_skipped_rows_are_reported_and_bands_are_apart(pairs, caplog):
    append(pairs, "57001 r 5 0 25 57000.25\n57002 r 5 1 -1 57000.25\n57003 r 5 1 25 57000.25 # bad\n57004 r\n")
    append(pairs, "57010 g 5 1 25 57000\n")
    table = solve(pairs).table
    assert list(table["band"]) == ["r"] * 6 + ["g"] * 2
    assert_allclose(table["flux"][6:], [-5, 0])
    assert "skipped 2 rows, from line 17" in caplog.text
    assert "skipped 2 lines" in caplog.text


def test_pruning_repeats_until_no_epoch_is_loose(pairs):
    append(pairs, "57100 r 5 1 25 57000.25\n57200 r 5 1 25 57100\n")
    assert len(solve(pairs).table) == 8
    assert_allclose(solve(pairs, prune=True).table["mjd"], MJD)


def test_unlinked_groups_get_their_own_zero(pairs, caplog):
    append(pairs, "58010 r 5 1 25 58000\n")
    assert_allclose(solve(pairs).table["flux"], [*(FLUX - 2), -5, 0], atol=1e-9)
    assert "2 unlinked groups" in caplog.text


def test_a_repeated_pair_counts_once(tmp_path):
    (tmp_path / "a").write_text("2 r 10 2 25 1\n1 r -12 2 25 2\n")
    (band,) = read_pairs(tmp_path / "a")
    assert (band.differences[0, 1], band.errors[0, 1]) == (11, 2)


@pytest.mark.parametrize("suffix", [".csv", ".ecsv"])
def test_tables_in_and_out(tmp_path, suffix):
    Table(rows=ROWS, names=NAMES)[NAMES[::-1]].write(tmp_path / f"in{suffix}")
    assert "last epoch" in run(tmp_path / f"in{suffix}", "-o", tmp_path / f"out{suffix}")
    assert_allclose(Table.read(tmp_path / f"out{suffix}")["flux"], FLUX - 2, atol=1e-9)


def test_table_and_arrays_in_python():
    table = solve(Table(rows=ROWS, names=NAMES), baseline=":57001").table
    arrays = solve(A, E, mjd=MJD, baseline=":57001")
    assert_allclose([table["flux"], arrays.table["flux"]], [FLUX, FLUX], atol=1e-9)
    assert list(table["zp"]) == [25] * 6
    assert arrays.table["zp"].mask.all()
    assert arrays.bands[""].dof == 10


@pytest.mark.parametrize("mjd", [MJD, np.array([1.0, 1, 1, 2, 3, 3]), np.full(6, np.nan)])
def test_written_pairs_give_the_curve_back(tmp_path, mjd):
    noise = np.random.default_rng(1).normal(size=(6, 6))
    a = 1e-9 * (A + noise - noise.T)
    (tmp_path / "a").write_text(format_pairs([PairMatrices("SDSS r#2", mjd, a, 1e-9 * E, calibrated=False)]))
    for column in ("flux", "fluxerr"):
        assert_allclose(solve(tmp_path / "a").table[column], solve(a, 1e-9 * E).table[column], rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A,), "needs its errors"),
        ((A, E[:5]), "N×N"),
        ((abs(A), E), "opposite"),
        ((A, 0 * E), "no pair"),
        (([["a"]], E), "numbers"),
        ((Table(names=NAMES),), "no usable pair"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(NN2Error, match=message):
        solve(*arguments)


def test_mistakes_with_files(pairs):
    with pytest.raises(UsageError, match="is the input"):
        run(pairs, "-o", pairs)
    with pytest.raises(UsageError, match="replaces"):
        run(pairs, "--raw", "--baseline", "auto")
    with pytest.raises(NN2Error, match="cannot be written"):
        run(pairs, "-o", pairs.parent)
    run(pairs)
    with pytest.raises(InputError, match="is a solved light curve"):
        run(pairs.with_name("sn.nn2.dat"))
    append(pairs, "57001 r 5 1 99 57000.25\n")
    with pytest.raises(InputError, match="line 17: the zero point"):
        run(pairs)
