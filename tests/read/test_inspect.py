import re
import subprocess
import sys

import typer
from typer.testing import CliRunner

from fits_samples import TAN, sky, write
from nn2.cli.inspect import command
from nn2.errors import NN2Error


def inspect(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_values_origins_and_what_is_missing(tmp_path):
    write(tmp_path / "a.fits", WHEEL="V", **TAN)
    write(tmp_path / "bias.fits", sky(1), IMAGETYP="BIAS")
    (tmp_path / "cut.fits").write_bytes(b"SIMPLE  =")
    (tmp_path / "m.csv").write_text("file,gain\na.fits,2.5")
    (tmp_path / "c.toml").write_text('[keywords]\nband = "WHEEL"')
    result = inspect(tmp_path, "--manifest", tmp_path / "m.csv", "--config", tmp_path / "c.toml")
    assert result.exit_code == 0
    for line in (
        "a.fits: science, 64 x 48 px, HDU 0",
        "time MJD 57000.123803 = 2014-12-09T02:58:16 from MJD-OBS + exptime/2",
        "band V from WHEEL (settings)",
        "gain 2.5 e-/unit from manifest",
        'wcs 150.0000 +2.0000, 0.360"/px from TAN, CD',
        "zero point missing",
        "Left out: cut.fits: is truncated",
        "are not searched: 1 .toml file, 1 .csv file.",
        "Frames: 1 in band V, 1 bias. Left out: 1.",
    ):
        assert line in re.sub(" +", " ", result.output)


def test_no_readable_frame_is_an_error(tmp_path):
    result = inspect(tmp_path)
    assert isinstance(result.exception, NN2Error) and "holds no FITS files" in result.output


def test_reading_a_frame_does_not_import_astropy(tmp_path):
    script = (
        "import sys; from nn2.config import Config; from nn2.read import inputs; from nn2.read.images import pixels;"
        "pixels.read_frame(inputs.find_frames(sys.argv[1:], Config())[0][0]); print('astropy' in sys.modules)"
    )
    path = write(tmp_path / "a.fits", **TAN)
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == "False"


def test_a_bayer_frame_counts_in_its_three_bands(tmp_path):
    output = inspect(write(tmp_path / "a.fits", BAYERPAT="RGGB", FILTER=None)).output
    assert "1 in band TR, 1 in band TG, 1 in band TB" in output and "one band" not in output
