"""Every step that stores products, in order, with the version of the code that makes them.

Raise a version, and say in ``change`` what is better, whenever a step would give another product for the same input.
``tests/steps/test_versions.py`` fails until that is done.
"""

from dataclasses import replace

from nn2.engine.step import Flow, Step

_SINCE_0_4 = (
    "Trails, steps, bleeds and echoes are taken out of their frames, close variables are split, "
    "and the gain is tested on the differences."
)
_SINCE_0_5 = (
    "A frame is placed by its fullest match, the noise of faint stars does not blunt a kernel, spoiled pixels at a "
    "source are refilled from the other epochs, and sources on bright galaxies have smaller errors."
)
_SINCE_0_6 = "The curve at a forced position no longer depends on positions that are not beside it."
_SINCE_0_7 = "Stamps are screened for variables only on the sky that both epochs of a pair show."

MASTERS = Step("masters", "Building masters", follows=None, version=3, change=_SINCE_0_4)
FRAMES = Step("frames", "Measuring frames", follows=MASTERS, version=3, change=_SINCE_0_4, cost=7)
REGISTRATION = Step("registration", "Registering fields", follows=FRAMES, version=2, change=_SINCE_0_5, cost=3)
REPAIRS = Step("repairs", "Learning defects", follows=REGISTRATION, version=1, cost=4)
WARPS = Step("warps", "Warping", follows=REPAIRS, version=1, cost=1)
COADDS = Step("coadds", "Averaging epochs", follows=WARPS, version=1, cost=1)
PSFS = Step("psfs", "Fitting PSFs", follows=COADDS, version=1, cost=3)
STAMPS = Step("stamps", "Choosing stamps", follows=PSFS, version=2, change=_SINCE_0_7, cost=5)
KERNELS = Step("kernels", "Fitting kernels", follows=STAMPS, version=1, cost=8)
ERRORS = Step("errors", "Calibrating errors", follows=KERNELS, version=1, cost=7)
PEAKS = Step("peaks", "Subtracting all pairs", follows=ERRORS, version=1, cost=6)
VETTING = Step("vetting", "Vetting detections", follows=PEAKS, version=1, cost=17)
HITS = Step("hits", "Telling flares from hits", follows=VETTING, version=1, cost=2)
ZERO_POINTS = Step("zero_points", "Measuring the catalogue", follows=HITS, version=1, cost=3)
CURVES = Step("curves", "Measuring light curves", follows=ZERO_POINTS, version=2, change=_SINCE_0_6, cost=10)
CHECKS = Step("checks", "Checking the results", follows=CURVES, version=1, cost=4)
STACKS = Step("stacks", "Stacking, and listing stars and galaxies", follows=CHECKS, version=1, cost=6)

ALL = tuple(step for step in list(globals().values()) if isinstance(step, Step))

EARLY_VETTING = replace(VETTING, label="Vetting the stamps", cost=4)
EARLY_HITS = replace(HITS, label="Weighing their hits", cost=0)
"""Under their own labels, the progress bar would take the whole steps for done."""
FIRST_LOOK = Flow("Subtracting the tiles", (COADDS, PSFS, STAMPS, KERNELS, ERRORS, PEAKS, EARLY_VETTING))
SECOND_LOOK = Flow("Vetting the tiles", (VETTING, HITS))
