"""Store a tiny run of the present format, for test_stored_runs.py. Run it once, when the format version is raised.

    PYTHONPATH=tests python tests/format/store_run.py FOLDER

FOLDER must be new. Its path goes into the stored run, so choose a neutral one such as /data.
Delete it afterwards: the tests count on the stored inputs being gone.
"""

import sys
import zipfile
from pathlib import Path

import nn2
from nn2.engine.store.record import FORMAT_VERSION
from plain_series import DITHERS, View, draw, write

LEFT_OUT = ("products/frames/", "products/headers/", "products/digests.npz", "nn2.log", ".nn2/lock")
"""What a run opens without, and which is large or names the machine."""

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    views = {n: View(tuple(DITHERS[n]), shape=(130, 150)) for n in range(3)}
    images = write(folder / "images", draw(views=views)[:3])
    run = nn2.run(images, folder / "run", reference=images / "frame0.fits", at_pixel=[(60.0, 70.0)], jobs=1).folder
    nn2.measure_at(run, at_pixel=[(30.0, 40.0)])
    nn2.mark(run, real=1, bogus=3)
    with zipfile.ZipFile(Path(__file__).parent / f"version{FORMAT_VERSION}.zip", "x", zipfile.ZIP_LZMA) as archive:
        for path in sorted(run.rglob("*")):
            if path.is_file() and not path.relative_to(run).as_posix().startswith(LEFT_OUT):
                archive.write(path, path.relative_to(run))
