"""The `cases` in which something else is on the pixels: trails, bleeds, echoes, seams and neighbours."""

import numpy as np
from scipy import ndimage

from simulators.small_series import CURVE, Record, place


def bleed(level):
    """Charge beyond `level` spills up and down its column."""

    def finish(pixels):
        for x in np.flatnonzero((pixels > level).any(0)):
            column = pixels[:, x]
            runs, _ = ndimage.label(column > level)
            for (run,) in ndimage.find_objects(runs):
                extra = int((column[run] - level).sum() / level / 2)
                column[max(run.start - extra, 0) : run.stop + extra] = level
        return pixels

    return finish


def streak(x0, y0, turn, width, peak):
    return lambda x, y: peak * np.exp(-0.5 * (((x - x0) * np.sin(turn) - (y - y0) * np.cos(turn)) / width) ** 2)


def dots(places, fluxes, fwhm):
    """Light shaped like stars, at places on the chip."""
    width = 1.02 * fwhm
    return lambda x, y: sum(
        flux * 2 / (np.pi * width**2) * (1 + ((x - u) ** 2 + (y - v) ** 2) / width**2) ** -3
        for (u, v), flux in zip(places, fluxes, strict=True)
    )


def case_bleed_trails(f, rng):
    """Bright stars bleed along their columns, and one bleed passes 7 pixels from the supernova: it is measured."""
    f.stars += [Record(x=38.3, y=20.0, flux=4e7), *f.scatter(3, 5e6, 2e7)]
    f.set(cards={"SATURATE": 60000}, finish=bleed(60000))


def case_satellite_trail(f, rng):
    """At the peak a satellite's trail, 3 sigma a pixel, crosses each supernova: the fluxes hold."""
    trails = [streak(*place(f.frames[3], t.x + 1, t.y), rng.uniform(0, np.pi), 1.8, 65) for t in f.transients]
    f.set([3], light=lambda x, y: trails[0](x, y) + trails[1](x, y))


def case_crosstalk(f, rng):
    """Each half of the chip shows a mirror image of the other, 500 times fainter: those images are no candidates."""
    f.stars += f.scatter(6, 8e5, 3e6)
    f.set(finish=lambda pixels: pixels + 0.002 * pixels[:, ::-1])


def case_afterimages(f, rng):
    """Frames are minutes apart, and keep 0.3% of the frame before on the chip: the afterimages are no candidates."""
    f.stars += f.scatter(6, 6e5, 2e6)
    before = [0]

    def finish(pixels):
        kept, before[0] = 0.003 * before[0], pixels
        return pixels + kept

    for i, frame in enumerate(f.frames):
        vars(frame).update(mjd=60000.2 + 0.002 * i, shift=rng.uniform(-20, 20, 2), finish=finish)


def case_glints(f, rng):
    """Tumbling debris leaves a row of 9 star-like glints in one frame: they are no candidates."""
    start, turn = rng.uniform([30, 300], [60, 360]), rng.uniform(-0.1, 0.1)
    places = start + np.outer(np.arange(9) * rng.uniform(28, 36), [np.cos(turn), np.sin(turn)])
    f.set([2], light=dots(places, rng.uniform(3000, 9000, 9), f.frames[2].fwhm))


def case_passing_asteroid(f, rng):
    """In one frame a slow asteroid stands 5 pixels from the supernova: they are two sources, each with its own flux."""
    f.transients.append(Record(x=35.3, y=-25.6, flux=15000 * np.eye(6)[4]))


def case_lensed_quasar(f, rng):
    """Two images of a quasar, 6 pixels apart, vary out of step: both are found, each with its own curve."""
    wave = np.array([0.2, 0.6, 1, 0.7, 0.3, 0, 0.1])
    f.transients = [
        Record(x=31.3, y=-22.6, flux=4e4 + 3e4 * wave[1:]),
        Record(x=36.1, y=-19.0, flux=2.5e4 + 2e4 * wave[:-1]),
    ]
    f.galaxies = [(34.0, -21.0, 5e4, 4, 4, 0.8)]


def case_beside_core(f, rng):
    """Six faint supernovae lie 2 to 4 pixels from the cores of small galaxies: none is taken for a dipole."""
    hosts = [(x, y, rng.uniform(3e4, 1e5), rng.uniform(2.5, 4), 1, 0.8) for x in (-110, 0, 110) for y in (-70, 70)]
    offsets = rng.uniform(2, 4, 6) * np.exp(2j * np.pi * rng.random(6))
    f.galaxies = hosts
    f.transients = [
        Record(x=h[0] + d.real, y=h[1] + d.imag, flux=5000 * CURVE) for h, d in zip(hosts, offsets, strict=True)
    ]
    f.stars = f.scatter(70, 1e3, 3e5)


def case_template_seam(f, rng):
    """The one frame without the supernovae is a mosaic: beyond a seam 20 pixels from one, stars are 30% broader."""
    seam = place(f.frames[0], 31.3, -22.6)[0] + 20
    f.set([0], fwhm=3.0, throughput=4, sky=1800, stretch=lambda x, y: 1.3 if x > seam else 1)
    for transient in f.transients:
        transient.flux = transient.flux.max() * np.array([0, 0.4, 0.8, 1, 0.7, 0.35])


def case_drifting_patch(f, rng):
    """Frames are minutes apart, and a patch of light, 2 to 6 FWHM wide, drifts over them: no candidate, no mover."""
    start = rng.uniform(80, 140, 2) * [1, 0.5]
    step = rng.uniform(15, 30, 2) * [1, 0.3]
    width, peak = rng.uniform(3.5, 9), 21 * rng.uniform(1.5, 8)

    def patch(u, v):
        return lambda x, y: peak * np.exp(-((x - u) ** 2 + (y - v) ** 2) / 2 / width**2)

    for i, frame in enumerate(f.frames):
        frame.mjd, frame.light = 60000.2 + 0.004 * i, patch(*(start + i * step))


def broken_streak(x0, y0, rng):
    """Of any width and brightness. It ends, and may flicker."""
    turn = rng.uniform(0, np.pi)
    whole = streak(x0, y0, turn, rng.uniform(1.2, 5), 10 ** rng.uniform(1.5, 3.3))
    end, flicker, period = rng.uniform(25, 150), rng.choice([0, 0.3]), rng.uniform(15, 60)

    def light(x, y):
        along = (x - x0) * np.cos(turn) + (y - y0) * np.sin(turn)
        return whole(x, y) * (1 - np.tanh((along - end) / 2)) / 2 * (1 + flicker * np.sin(along / period))

    return light


def case_broken_trails(f, rng):
    """Each supernova is crossed once by a trail that may be bright or wide, may flicker, and ends: the fluxes hold."""
    for frame, transient in zip(f.frames[3:5], f.transients, strict=True):
        frame.light = broken_streak(*place(frame, transient.x + 1, transient.y), rng)


def is_beyond(x0, y0, turn):
    return lambda x, y: (x - x0) * np.cos(turn) + (y - y0) * np.sin(turn) > 0


def case_sky_steps(f, rng):
    """Every quadrant has its own level, and at the peak an oblique step crosses the faint supernova: it holds."""
    levels = rng.normal(0, 30, (6, 2, 2))
    is_raised = is_beyond(*place(f.frames[3], -83, 67), rng.uniform(0, np.pi))
    for i, frame in enumerate(f.frames):
        frame.light = lambda x, y, i=i: 100 + levels[i][(y > 176) * 1, (x > 229) * 1] + (i == 3) * 40 * is_raised(x, y)


def case_reflection(f, rng):
    """The optics turn a blurred copy of the frame about their axis, or crosstalk is negative: no false candidates."""
    f.stars += f.scatter(6, 8e5, 3e6)
    shift, blur = rng.uniform(-25, 25, 2), rng.uniform(0, 2)

    def reflected(pixels):
        turned = ndimage.shift(pixels[::-1, ::-1], shift, order=1, mode="nearest")
        return pixels + 0.004 * ndimage.gaussian_filter(turned, blur)

    f.set(finish=reflected if rng.random() < 0.6 else lambda pixels: pixels - 0.002 * pixels[::-1])


def case_oblique_seam(f, rng):
    """In the frame of the peak, stars are 20 to 50% broader beyond an oblique seam: the fluxes hold."""
    turn, broader = rng.uniform(0, 2 * np.pi), rng.uniform(1.2, 1.5)
    is_broader = is_beyond(*rng.uniform(120, 280, 2), turn)
    f.set([3], fwhm=3.0, stretch=lambda x, y: broader if is_broader(x, y) else 1)
    f.galaxies = []


def case_close_variables(f, rng):
    """Two or three variables, 1.1 to 1.6 FWHM apart, vary out of step: each has its own curve."""
    count, apart, turn = rng.choice([2, 3]), rng.uniform(4.2, 6), rng.uniform(0, 6.28)
    shapes = np.array([[0, 0.3, 1, 0.6, 0.2, 0], [1, 0.2, 0, 0.1, 0.7, 0.4], [0.3, 1, 0, 0.8, 0, 0.5]])
    f.galaxies, f.transients = [], []
    for k, shape in enumerate(shapes[:count]):
        at = 31.3 - 22.6j + apart * (k > 0) * np.exp(1j * (turn + 1.2 * k))
        f.transients.append(Record(x=at.real, y=at.imag, flux=1e4 + rng.uniform(1e4, 3e4) * shape))
