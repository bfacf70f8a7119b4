"""Small synthetic series of ordinary but awkward inputs, each with a known answer.

    cases list
    cases draw NAME FOLDER [--seed N]    writes FOLDER/images and FOLDER/truth.json
    cases check FOLDER OUT               judges `nn2 run FOLDER/images -o OUT`; exits 0 only if it is right
    cases sweep WORK [NAME...] [--seeds FIRST LAST] [--nn2 PROGRAM]    all three steps, for each name and seed

Right means: every transient is a candidate within a pixel, with a flux in every epoch; its flux differences are
within 4 errors or 2% of the truth, and so is their scale; no error is over 10 times the photon noise plus 5% of the
peak; and there is no other candidate. In the case `random` the 2% is 5%, since few stars fix a PSF's wings less well.
A wrong run is silently wrong unless it was refused or run.json lists doubts; a right one with doubts is a false alarm.
A right run is counted as wide if an error is over 3 times the photon noise plus 1.5% of the peak.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace as Record

import numpy as np
from astropy.wcs import WCS

from simulators import campaigns, intruders
from simulators.small_series import CURVE, ZERO_POINT, Field, matrix, place, write_series
from simulators.verdict import check


def blank(value, *regions):
    def finish(pixels):
        for region in regions:
            pixels[region] = value
        return pixels

    return finish


def case_control(f, rng):
    """Nothing awkward: both supernovae are found and measured."""


def case_nan_pixels(f, rng):
    """One pixel in 500 is NaN, and one lies on the bright supernova's flank: nothing is lost."""
    for frame in f.frames:
        x, y = place(frame, f.transients[0].x, f.transients[0].y).astype(int)
        frame.finish = blank(np.nan, rng.random((400, 400)) < 0.002, (y, x + 3))


def case_zero_sky_template(f, rng):
    """The first frame is a deep stack with its sky removed and NaN holes: it is used like any other."""
    holes = blank(np.nan, np.s_[:60], np.s_[300:330, 280:340])
    f.set([0], throughput=20, sky=8000, finish=lambda pixels: holes(pixels - 8000))


def case_zero_filled(f, rng):
    """Margins and a chip gap are filled with zeros: they are no data, and make no candidates."""
    f.set(finish=blank(0, np.s_[:25], np.s_[:, -35:], np.s_[:, 160:172]))


def case_unequal_fields(f, rng):
    """No WCS; one frame covers nine times the area of the rest, and two are padded with NaN: all are matched."""
    f.stars += [s for s in f.scatter(600, 1e3, 3e5, reach=590) if max(abs(s.x), abs(s.y)) > 190]
    f.set(wcs=False)
    f.set([0], size=1200)
    f.set([2, 4], angle=17, finish=blank(np.nan, np.s_[:50], np.s_[:, :50], np.s_[-50:], np.s_[:, -50:]))


def case_edges(f, rng):
    """Dithers of 50 pixels put many bright stars across the frames' edges: none becomes a candidate."""
    f.stars = f.scatter(220, 1e3, 1e6, reach=260)
    for frame in f.frames:
        frame.shift = rng.uniform(-50, 50, 2)


def case_saturated_stars(f, rng):
    """A dozen stars saturate, and no header gives the level: none becomes a candidate."""
    f.stars += f.scatter(12, 1e6, 3e7)
    f.set(saturation=60000)


def case_large_host(f, rng):
    """The host is half as wide as the frame, and ten times the sky under the supernova: no light is lost to the sky."""
    f.galaxies = [(15, -10, 5e7, 45, 1, 0.7), (15, -10, 4e6, 8, 3, 0.9)]


def case_bright_host(f, rng):
    """The supernova is 9 pixels from the core of the field's brightest source: the kernel must not absorb any of it."""
    f.galaxies = [(24, -18, 3e6, 10, 2, 0.6)]
    f.transients = [Record(x=31.3, y=-22.6, flux=60000 * np.array([0, 0.5, 0.9, 1, 0.8, 0.6]))]


def case_one_star(f, rng):
    """The field holds one star: the fluxes are right, or the run is refused for lack of stars."""
    f.stars, f.refusal = f.scatter(1, 1e5, 2e5, reach=120), "star"


def case_varying_psf(f, rng):
    """The FWHM changes by 40% across each frame, each time in another direction: the fluxes hold."""
    for frame, turn in zip(f.frames, rng.uniform(0, 2 * np.pi, 6), strict=True):
        frame.stretch = lambda x, y, t=turn: 1 + ((x - 200) * np.cos(t) + (y - 200) * np.sin(t)) / 1000
    f.galaxies = []


def case_wide_psf(f, rng):
    """Two frames have a FWHM of 10 and 13 pixels, among sharp ones with bright stars: the fluxes hold."""
    f.stars += f.scatter(5, 5e5, 2e6)
    f.set([1], fwhm=10)
    f.set([4], fwhm=13)


def case_no_zero_point(f, rng):
    """No header has a zero point, and cloud takes up to 80%: fluxes are counts of the reference, with no magnitudes."""
    f.calibrated = False
    for frame, throughput in zip(f.frames, [1, 0.3, 0.9, 0.2, 1, 0.6], strict=True):
        frame.throughput, frame.cards = throughput, {"MAGZP": None}


def case_wrong_gain(f, rng):
    """Pixels are scaled to 0..1, and GAIN holds the camera's setting of 250: the noise is taken from the pixels."""
    for frame in f.frames:
        frame.cards = {"GAIN": 250, "MAGZP": ZERO_POINT + 2.5 * np.log10(frame.throughput / 65535)}
        frame.finish = lambda pixels: pixels / 65535


def case_stale_distortion(f, rng):
    """Undistorted frames keep old SIP terms under TAN, or PV terms beside SIP: the stars decide."""
    sip = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_0_2": -1e-4}
    pv = {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.5, "PV2_4": -0.5}
    f.set([0, 1, 2], cards=sip)
    f.set([3], cards=pv)
    f.set([4], cards=sip | pv | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"})


def case_fpacked(f, rng):
    """Four of the files are tile-compressed, with an empty primary HDU: all six are read."""
    f.set([0, 2, 3, 5], packed=True)


def case_always_present(f, rng):
    """The supernovae shine in every frame, and fade by half: the differences are right."""
    for transient, peak in zip(f.transients, (60000, 8000), strict=True):
        transient.flux = peak * np.linspace(1, 0.5, 6)


def case_two_frames(f, rng):
    """There is one frame before the supernovae and one at their peak: both are found."""
    f.frames = f.frames[:2]
    for transient in f.transients:
        transient.flux = transient.flux[[0, 3]]


def case_nucleus(f, rng):
    """A flare in a compact galaxy's nucleus adds half to the light of the central seeing disc: it is found."""
    f.galaxies = [(31.3, -22.6, 6e5, 6, 4, 0.8)]
    f.transients[0].flux = 50000 * CURVE


def case_brightest_source(f, rng):
    """A supernova, in every frame, is ten times as bright as the best of 12 stars: it must not set the flux scale."""
    f.stars = f.scatter(12, 1e3, 1e4)
    f.transients = [Record(x=31.3, y=-22.6, flux=1e5 * np.array([0.45, 0.8, 1, 0.9, 0.7, 0.5]))]


def case_saturated_peak(f, rng):
    """A nearby supernova saturates in two frames at its peak: it is found, and measured in the other four."""
    f.transients[0].flux = 4e6 * np.array([0, 0.05, 0.8, 1, 0.12, 0.06])
    f.set(saturation=60000, cards={"SATURATE": 60000})


def case_filter_spellings(f, rng):
    """One filter is written r in the frames before the supernovae, and rp, r' or SDSS-r later: one curve results."""
    for frame, name in zip(f.frames, ["r", "r", "rp", "rp", "r'", "SDSS-r"], strict=True):
        frame.cards = {"FILTER": name}


def case_other_telescope(f, rng):
    """A deep template has finer pixels and a 4% colour term, and is turned and mirrored: no false candidates."""
    f.set([0], scale=0.45, size=900, angle=33, parity=-1, fwhm=4.4, throughput=15, sky=1500, colour=0.04)


def case_exposure_range(f, rng):
    """Exposures run from 2 to 600 seconds, and the long ones saturate many stars: all are on one scale."""
    for frame, seconds in zip(f.frames, [600, 60, 2, 10, 300, 30], strict=True):
        vars(frame).update(throughput=seconds / 60, sky=7 * seconds, saturation=60000, cards={"EXPTIME": seconds})


def case_trailed(f, rng):
    """Tracking draws the stars out by 10 pixels in one frame and 7 in another: the fluxes hold."""
    f.set([3], blur=[(0.8 * t, 0.6 * t) for t in np.linspace(-5, 5, 11)])
    f.set([1], blur=[(0, t) for t in np.linspace(-3.5, 3.5, 9)])


def case_defocused(f, rng):
    """In one frame the stars are rings 10 pixels across: the fluxes hold."""
    f.set([3], fwhm=3, blur=[(5 * np.cos(t), 5 * np.sin(t)) for t in np.arange(20) * np.pi / 10])


def case_bayer(f, rng):
    """Frames are raw mosaics of a colour camera, with BAYERPAT: measured rightly, or refused as such."""
    f.refusal = "Bayer"
    f.set(cards={"BAYERPAT": "RGGB"}, response=lambda x, y: np.array([[0.8, 1.3], [1.3, 0.6]])[y % 2, x % 2])


def case_hot_pixels(f, rng):
    """No dark was taken off: 600 fixed hot pixels outnumber 25 stars, which drift by a pixel a frame; no WCS."""
    hot = (rng.random((400, 400)) < 600 / 400**2) * 10 ** rng.uniform(2, 4.3, (400, 400))
    f.stars = f.scatter(25, 2e3, 1e5)
    for i, frame in enumerate(f.frames):
        vars(frame).update(wcs=False, shift=np.array([0.9, 0.4]) * i, light=lambda x, y: hot)


def case_fringes(f, rng):
    """Fringes of 2 to 6% of a bright sky, 40 pixels apart, stay on the chip as the field moves: both are found."""
    for frame, depth in zip(f.frames, rng.uniform(0.02, 0.06, 6), strict=True):
        frame.sky, frame.throughput = 3000, 2.5
        frame.light = lambda x, y, a=3000 * depth: a * np.sin(np.hypot(x + 90, y - 60) / 6.4 + 2 * np.sin(y / 37))


def case_nonlinear(f, rng):
    """The response droops by 5% at full well, which the brightest stars approach: none becomes a candidate."""
    f.stars += f.scatter(10, 3e5, 9e5)
    f.set(saturation=65000, finish=lambda pixels: pixels * (1 - 0.05 * pixels / 65000))


def case_moonlight(f, rng):
    """In two frames the sky is ten times as bright, and rises by 60% across the field: the fluxes hold."""
    f.set([2], light=lambda x, y: 4000 + 6 * x)
    f.set([5], light=lambda x, y: 4000 + 2500 * np.exp(-np.hypot(x - 420, y) / 200))


def case_patchy_cloud(f, rng):
    """Cloud dims one side of one frame by 30%: constant stars do not become candidates, and the fluxes hold."""
    f.set([3], response=lambda x, y: 0.85 + 0.15 * np.tanh((x - 200) / 120), light=lambda x, y: 100)


def case_proper_motion(f, rng):
    """Over the years three constant stars move by 1, 3 and 10 pixels: none becomes a candidate."""
    for i, frame in enumerate(f.frames):
        frame.mjd = 58000.2 + 365 * i
    for star, path in zip(f.scatter(3, 3e4, 1e5, reach=160), (1, 3, 10), strict=True):
        f.stars.append(Record(x=star.x + np.linspace(0, path, 6), y=star.y, flux=star.flux))


def case_many_galaxies(f, rng):
    """Five stars lie among 90 small galaxies, many of them brighter: the PSF is that of the stars."""
    f.stars = f.scatter(5, 5e3, 4e4)
    for g in f.scatter(90, 3e3, 2e5):
        f.galaxies.append((g.x, g.y, g.flux, rng.uniform(1.2, 4), rng.choice([1, 1, 3]), rng.uniform(0.5, 1)))


def case_undersampled(f, rng):
    """Large pixels give a FWHM of 1.8 to 2.2: stars are not taken for cosmic rays, nor for variables."""
    for frame in f.frames:
        frame.fwhm = rng.uniform(1.6, 2.05)


def case_wrong_zero_point(f, rng):
    """The zero points of two headers are off by 0.8 and 0.25 mag: the other four prevail."""
    for i, error in ((0, 0.8), (3, 0.25)):
        f.frames[i].cards = {"MAGZP": ZERO_POINT + 2.5 * np.log10(f.frames[i].throughput) + error}


def case_photon_counts(f, rng):
    """A photon counter records whole counts on a sky of 0.5, so most pixels are zero: they are data."""
    f.set(sky=0.5, throughput=0.05, read_noise=0, finish=lambda pixels: pixels.astype("i2"))


def case_faint_hits(f, rng):
    """At a FWHM near 2, each frame has 60 faint hits of 1 to 3 pixels: none is a candidate, but a single flare is."""
    f.transients.append(Record(x=70.4, y=88.2, flux=3000 * np.eye(6)[1]))
    f.stars = f.scatter(70, 1e3, 3e5)
    for frame in f.frames:
        hits, (y, x) = np.zeros((400, 400)), rng.integers(5, 395, (2, 60))
        for dy, dx, share in ((0, 0, 1), (0, 1, 0.6), (1, 0, 0.3)):
            hits[y + dy, x + dx] += rng.uniform(90, 260, 60) * (rng.random(60) < share)
        frame.fwhm, frame.light = rng.uniform(1.8, 2.2), lambda x, y, hits=hits: hits


def case_throughput_slope(f, rng):
    """In the frame of its peak, a very bright supernova lies where the throughput is 4% low: its flux holds."""
    f.transients = [Record(x=-160.3, y=40.6, flux=4e5 * CURVE)]
    f.stars = f.scatter(150, 3e3, 1e6)
    f.set([3], response=lambda x, y: 1 + 0.05 * (x - 200) / 200)


def case_pole(f, rng):
    """The pole is in the field; each frame is turned and has its own tangent point, with RA from -180 to 180."""
    sky = WCS(naxis=2)
    sky.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    sky.wcs.crval = [0, 89.999]
    sky.wcs.crpix = [1, 1]
    sky.wcs.cd = np.diag([-1, 1]) * 0.6 / 3600
    for frame in f.frames:
        frame.angle = rng.uniform(0, 360)
        frame.shift = rng.uniform(-15, 15, 2)
        # The frame's centre, and one pixel from it along each axis.
        in_field = (np.array([[0, 0], [1, 0], [0, 1]]) - frame.shift) @ np.linalg.inv(matrix(frame)).T
        centre, *neighbours = sky.wcs_pix2world(in_field, 0)
        own_plane = sky.deepcopy()
        own_plane.wcs.crval = centre
        own_plane.wcs.cd = np.eye(2)
        cd = own_plane.wcs_world2pix(neighbours, 0).T
        frame.cards = {"CRVAL1": (centre[0] + 180) % 360 - 180, "CRVAL2": centre[1], "CRPIX1": 200.5, "CRPIX2": 200.5}
        frame.cards |= {f"CD{a + 1}_{b + 1}": value for (a, b), value in np.ndenumerate(cd)}


_NAMES = globals() | vars(intruders) | vars(campaigns)
CASES = {name[5:]: function for name, function in _NAMES.items() if name.startswith("case_")}


def draw(name, folder, seed):
    """Write FOLDER/images and FOLDER/truth.json for one case."""
    field = Field(seed)
    CASES[name](field, field.rng)
    write_series(field, name, folder)


def sweep(work, names, seeds, program):
    """Keeps the folders of those that fail."""
    results = []  # (right, the run said that it doubts its result, an error is wide)
    for name in names:
        for seed in seeds:
            folder = work / f"{name}-{seed}"
            shutil.rmtree(folder, ignore_errors=True)
            draw(name, folder, seed)
            subprocess.run(
                [program, "run", folder / "images", "-o", folder / "out", "--jobs", "1"], capture_output=True
            )
            good, figures = check(folder, folder / "out")
            record = folder / "out" / "run.json"
            declared = figures.startswith("refused") or bool(json.loads(record.read_text()).get("doubts"))
            print("PASS" if good else "FAIL", folder.name, figures, "| doubted" * declared, flush=True)
            results.append((bool(good), declared, "(wide)" in figures))
            if good:
                shutil.rmtree(folder)
    right, doubted, wide = np.array(results).T
    tally = {
        "runs": len(right),
        "right": sum(right),
        "silently_wrong": sum(~right & ~doubted),
        "false_alarms": sum(right & doubted),
        "wide": sum(right & wide),
    }
    print(json.dumps({key: int(value) for key, value in tally.items()}))
    return right.all()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    _, drawing, checking, sweeping = (commands.add_parser(name) for name in ("list", "draw", "check", "sweep"))
    drawing.add_argument("name", choices=CASES, metavar="NAME")
    drawing.add_argument("folder", type=Path)
    drawing.add_argument("--seed", type=int, default=1)
    checking.add_argument("folder", type=Path)
    checking.add_argument("out", type=Path)
    sweeping.add_argument("work", type=Path)
    sweeping.add_argument("names", nargs="*", metavar="NAME")
    sweeping.add_argument("--seeds", type=int, nargs=2, default=[1, 1])
    sweeping.add_argument("--nn2", default="nn2")
    args = parser.parse_args()
    if args.command == "list":
        print("\n".join(f"{name:20} {function.__doc__}" for name, function in CASES.items()))
    elif args.command == "draw":
        draw(args.name, args.folder, args.seed)
    elif args.command == "sweep":
        sys.exit(not sweep(args.work, args.names or CASES, range(args.seeds[0], args.seeds[1] + 1), args.nn2))
    else:
        good, figures = check(args.folder, args.out)
        print("PASS" if good else "FAIL", figures)
        sys.exit(not good)


if __name__ == "__main__":
    main()
