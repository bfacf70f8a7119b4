"""The `cases` in which the seed draws a whole campaign."""

import copy

import numpy as np

from simulators.intruders import bleed, streak
from simulators.small_series import Record, place, render

MISHAPS = "trail", "ghost", "bleed", "crosstalk", "column", "sky step", "hit"


def case_random(f, rng):
    """One supernova's follow-up. The seed draws the stars, host, brightness, seeing, epochs and everyday faults."""
    between = lambda low, high: low * (high / low) ** rng.random()  # noqa: E731
    sometimes = lambda: rng.random() < 0.2  # noqa: E731
    count, seeing, sky, f.tolerance = int(between(3, 13)), between(2.2, 6), between(100, 3000), 0.05
    f.frames = [copy.copy(f.frames[0]) for _ in range(count)]
    for i, frame in enumerate(f.frames):
        vars(frame).update(
            mjd=60000.2 + 5 * i,
            fwhm=max(1.8, seeing * rng.lognormal(0, 0.2)),
            cards={},
            sky=sky * between(0.7, 2),
            throughput=between(0.5, 1),
            shift=rng.uniform(-12, 12, 2),
        )
    noise = 1.7 * seeing * np.sqrt(sky)  # of a point source's flux
    x, y = rng.uniform(-70, 70, 2)
    f.transients, f.galaxies = [Record(x=x, y=y, flux=0)], []
    brightest = noise * between(150, 3000)
    f.stars = f.scatter(3, brightest / 3, brightest, 160) + f.scatter(int(between(3, 150)), 8 * noise, brightest)
    if rng.random() < 0.8:
        radius = seeing * between(1, 10)
        dx, dy = rng.normal(0, 0.7 * radius, 2)
        f.galaxies.append(
            (x + dx, y + dy, sky * radius**2 * between(2, 60), radius, rng.choice([1, 2, 4]), rng.uniform(0.5, 1))
        )
    for g in f.scatter(int(between(1, 60)), 10 * noise, brightest / 2):
        f.galaxies.append(
            (g.x, g.y, g.flux, seeing * rng.uniform(0.4, 1.2), rng.choice([1, 1, 3]), rng.uniform(0.5, 1))
        )
    px, py = np.rint(place(f.frames[0], x, y)).astype(int)
    host = (render(f, 0)[py, px] - f.frames[0].sky) / f.frames[0].throughput * (1.7 * seeing) ** 2
    phase = np.linspace(0, 1, count)
    shape = (
        np.interp(phase, [0.15, 0.5, 1], [0, 1, 0.3])
        if rng.random() < 0.6
        else np.interp(phase, [0, 0.3, 1], [0.6, 1, 0.3])
    )
    f.transients[0].flux = shape * max(between(50, 1500) * np.sqrt(noise**2 + host), 0.3 * host)
    if sometimes():
        length, turn = seeing * rng.uniform(0.5, 2), rng.uniform(0, np.pi)
        f.set(
            [rng.integers(count)],
            blur=[(t * np.cos(turn), t * np.sin(turn)) for t in np.linspace(-0.5, 0.5, 9) * length],
        )
    if sometimes():
        slope = rng.normal(0, 0.04)
        f.set(response=lambda x, y: 1 + slope * (x - 200) / 400)
        f.set(range(count // 2, count), angle=180.3)
    if sometimes():
        hot = (rng.random((400, 400)) < 1e-3) * np.sqrt(sky) * 10 ** rng.uniform(0.6, 2.5, (400, 400))
        f.set(light=lambda x, y: hot)
    if sometimes():
        f.set([rng.integers(count)], light=lambda x, y: sky * (3 + x / 200))
    if sometimes():
        f.stars += f.scatter(2, 30 * brightest, 100 * brightest)
        f.set(
            saturation=8 * sky
            + 2 * max(brightest, f.transients[0].flux.max() + host) / min(g.fwhm for g in f.frames) ** 2
        )
    if sometimes():
        f.set(wcs=False)
    if sometimes():
        f.set(cards={"GAIN": None})


def case_mishaps(f, rng):
    """As `random`, and then two mishaps near the supernova, each in a frame of the seed's choice."""
    case_random(f, rng)
    source = f.transients[0]
    for kind in rng.choice(MISHAPS, 2, replace=False):
        frame = f.frames[rng.integers(len(f.frames))]
        at = place(frame, source.x, source.y) + rng.normal(0, frame.fwhm, 2)
        height, radius = np.sqrt(frame.sky) * rng.uniform(1, 5), rng.uniform(15, 50)
        if kind == "bleed" and np.isfinite(frame.saturation):
            for each in f.frames:
                each.finish, each.saturation = _chained(each.finish, bleed(each.saturation)), np.inf
        elif kind == "crosstalk":
            for each in f.frames:
                each.finish = _chained(each.finish, lambda pixels: pixels + 0.001 * pixels[::-1])
        else:
            light = _stray_light(kind, *at, height, radius)
            light = light or streak(*at, rng.uniform(0, np.pi), frame.fwhm / 2, height)
            frame.light = _added(frame.light, light)


def _stray_light(kind, u, v, height, radius):
    """None for a trail, which also stands in for a bleed where nothing saturates."""
    return {
        "hit": lambda x, y: 10 * height * (abs(x - u) < 1.5) * (abs(y - v) < 0.5),
        "column": lambda x, y: height * (abs(x - u) < 0.5),
        "sky step": lambda x, y: 0.4 * height * (x > u),
        "ghost": lambda x, y: 0.3 * height * (1 - np.tanh((np.hypot(x - u - radius, y - v) - radius) / 3)),
    }.get(kind)


def _chained(first, second):
    return lambda pixels: second(first(pixels))


def _added(first, second):
    return lambda x, y: first(x, y) + second(x, y)
