"""The joint astrometric model of many frames: a frame's header, plus terms for its exposure, its chip, and its run.

A single chip is a mosaic of one. Gaussian priors hold what the stars leave open: the place of a chip that shares none,
and, with no catalogue, the place and shape of the whole field. Positions and coefficients are complex, so a chip's
terms turn with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from nn2.model.frame import FrameSummary
from nn2.numerics.polynomial import term_count
from nn2.register.fit import actual_variance, biweight
from nn2.register.joint import Parameters, Sightings, solve_jointly
from nn2.register.mapping import Mapping, frame_terms, lattice, monomials
from nn2.register.patterns import as_complex, as_points
from nn2.register.stars import CATALOG, FIELD, Stars, exposure_of
from nn2.register.tracks import Consensus, Tracks

# Widths of the priors, in pixels at the edge of the exposure or the chip.
EXPOSURE_ORDER = 3
POINTING_PRIOR = 1000.0
"""Of what all headers miss alike, and of an exposure whose header says nothing."""
EXPOSURE_PRIOR = [50.0, 2.0]
"""After its pointing: rotation and scale; refraction."""
WARP_PRIOR, LEAST_WARP_PRIOR = 1e-4, 0.05
"""What else the air and the optics do to one exposure: this share of its radius, and at least so many pixels."""
BORROWED_WARP_PRIOR = 0.5
"""A frame without a header starts from a fit to one that has one, and so takes on the errors of its distortion."""
CHIP_ORDER = 4
CHIP_PRIOR = [30.0] + [10.0] * 2 + [2.0] * 3 + [1.0] * 4 + [0.3] * 5
RUN_PRIOR = [2.0, 0.5, 0.5]
"""Chips move a little when the camera is warmed up or remounted."""
RUN_GAP_DAYS = 20.0
STARS_PER_CHIP = 150
"""The best ones, which carry nearly all of the weight."""
MODEL_ERROR_PX = 0.005
"""No number of stars places a chip better. With more weight, the model's own flaws would override the priors."""
ROUGH_ERROR_PX = 0.2
"""Of a whole chip in a rough step. With more weight, shrinking a chip, and its stars' errors with it, would pay."""
SHAPE_ERROR = 0.003
"""Of a header's rotation and scale."""
LEAST_WEIGHT = 1e-6
"""Of an outlier; a source must keep a mean even if all its sightings disagree."""


@dataclass(frozen=True)
class _Model:
    """How one frame's place depends on the parameters."""

    header: Mapping
    """Its place if they are all zero."""
    columns: np.ndarray
    exposure_centre: complex
    exposure_radius: float

    def terms(self, xy: np.ndarray, present: Mapping) -> np.ndarray:
        """(point, column), at pixels of the frame. The chip's terms turn with its ``present`` place."""
        z = (as_complex(self.header.forward(xy)) - self.exposure_centre) / self.exposure_radius
        x_axis = complex(*present.matrix[:, 0])
        of_exposure = monomials(z, z.conj(), EXPOSURE_ORDER)
        of_chip = frame_terms(self.header.shape, xy, CHIP_ORDER) * (x_axis / abs(x_axis))
        of_run = of_chip[:, : len(RUN_PRIOR)]
        return np.hstack([np.ones((len(z), 1)), of_exposure, of_chip, of_run])

    def mapping(self, solution: np.ndarray, present: Mapping) -> Mapping:
        xy = lattice(self.header.shape)
        shifts = self.terms(xy, present) @ solution[self.columns]
        return Mapping.through(self.header.shape, self.header.forward(xy) + as_points(shifts))


class Bundle:
    """The model, and its current solution in ``mappings``."""

    def __init__(self, frames: list[FrameSummary], headers: dict[str, Mapping], errors_px: dict[str, float]) -> None:
        """``headers`` map each frame onto the grid. ``errors_px`` has the pointing error of those that have one."""
        self.headers = {frame.name: headers[frame.name] for frame in frames}
        self.mappings = dict(self.headers)
        self._parameters = Parameters()
        self._borrowers = self.headers.keys() - errors_px.keys() if errors_px else set()
        self._errors_px = {frame.name: min(errors_px.get(frame.name, np.inf), POINTING_PRIOR) for frame in frames}
        corners: dict[str, list[complex]] = {}
        for frame in frames:
            corners.setdefault(exposure_of(frame), []).extend(as_complex(headers[frame.name].outline(1)))
        runs = _runs(frames)
        self._models = {
            frame.name: self._model_of(frame, np.array(corners[exposure_of(frame)]), runs[frame.name])
            for frame in frames
        }
        self._exposures = np.unique([exposure_of(frame) for frame in frames], return_inverse=True)[1]

    def solve(self, stars: dict[str, Stars], tracks: Tracks, rough: bool = False) -> None:
        """One step. A ``rough`` one trusts every identification, and may start from far off.

        The lists in ``stars`` that are not of a frame lie on the grid already, and stay where they are.
        """
        placed = self.placed(stars)
        consensus = Consensus(tracks, placed)
        mean, chosen = consensus.xy, _chosen_rows(placed, tracks)
        if not chosen:
            return
        lists = []
        for name, rows in chosen.items():
            source, on_grid = tracks.ids[name][rows], placed[name].xy[rows]
            terms, columns = np.zeros((len(rows), 0)), np.zeros(0, int)
            if model := self._models.get(name):
                present = self.mappings[name]
                # Terms are taken at the source's mean place: at the noisy one, shrinking the field would pay.
                xy = stars[name].xy[rows] if rough else present.inverse(mean[source])
                terms, columns = model.terms(xy, present), model.columns
                on_grid = on_grid - (present.forward(xy) - model.header.forward(xy))
            weight = _weights(consensus, name, rows, rough)
            lists.append(Sightings(source, as_complex(on_grid), weight, terms, columns, centre=self._centre(name)))
        most_weight = (ROUGH_ERROR_PX if rough else MODEL_ERROR_PX) ** -2
        factor = min(1, most_weight / np.median([each.weight.sum() for each in lists]))
        lists = [replace(each, weight=factor * each.weight) for each in lists]
        solution = solve_jointly(lists, self._parameters.prior_sigma)
        self.mappings = {name: model.mapping(solution, self.mappings[name]) for name, model in self._models.items()}
        if chosen.keys() <= self.headers.keys():
            self._return_to_headers()

    def placed(self, stars: dict[str, Stars]) -> dict[str, Stars]:
        """The stars on the grid."""
        return {name: own.mapped(self.mappings[name]) if name in self.mappings else own for name, own in stars.items()}

    def _centre(self, name: str) -> np.ndarray:
        return self.headers[name].centre if name in self.headers else np.zeros(2)

    def _model_of(self, frame: FrameSummary, corners: np.ndarray, run: int) -> _Model:
        """``corners`` are those of all chips of its exposure."""
        centre = corners.mean()
        radius = np.abs(corners - centre).max()
        warp_px = max(WARP_PRIOR * radius, LEAST_WARP_PRIOR)
        if frame.name in self._borrowers:
            warp_px = max(warp_px, BORROWED_WARP_PRIOR)
        linear = [self._errors_px[frame.name], *EXPOSURE_PRIOR]
        chip = (frame.meta.camera_name, frame.meta.chip, frame.shape)
        groups = [
            (("all", "headers"), [POINTING_PRIOR]),
            (exposure_of(frame), linear + [warp_px] * (term_count(EXPOSURE_ORDER) - len(linear))),
            (chip, CHIP_PRIOR),
            ((chip, run), RUN_PRIOR),
        ]
        columns = np.concatenate([self._parameters.columns(key, prior) for key, prior in groups])
        return _Model(self.headers[frame.name], columns, centre, radius)

    def _return_to_headers(self) -> None:
        """No star can tell the scale, rotation, shear or place of the whole field: take the headers' average."""
        solved, claimed = (
            np.array([mapping.outline(1) for mapping in mappings.values()])
            for mappings in (self.mappings, self.headers)
        )
        corners = np.concatenate([solved, claimed], axis=2)  # (frame, corner, 4)
        middles = corners.mean(axis=1)
        sums = np.column_stack([np.bincount(self._exposures, column) for column in middles.T])
        means = sums / np.bincount(self._exposures)[:, None]  # (exposure, 4)
        # Generalised least squares: the pointings count as far as their errors are small beside those of the shapes.
        shape_error_px = SHAPE_ERROR * np.ptp(claimed[0], axis=0).max()
        pointing_errors_px = np.array(list(self._errors_px.values()))
        trust = shape_error_px / np.hypot(shape_error_px, pointing_errors_px)
        from_centre = trust[:, None] * (means - means.mean(axis=0))[self._exposures]
        points = (corners - means[self._exposures, None] + from_centre[:, None]).reshape(-1, 4)
        matrix = np.linalg.lstsq(points[:, :2], points[:, 2:], rcond=None)[0].T
        offset = np.median(means[:, 2:] - means[:, :2] @ matrix.T, axis=0)
        self.mappings = {name: mapping.followed_by(matrix, offset) for name, mapping in self.mappings.items()}


def _runs(frames: list[FrameSummary]) -> dict[str, int]:
    times = np.unique([frame.meta.mjd or 0 for frame in frames])
    starts = times[1:][np.diff(times) > RUN_GAP_DAYS]
    return {frame.name: int(np.searchsorted(starts, frame.meta.mjd or 0, side="right")) for frame in frames}


def _chosen_rows(placed: dict[str, Stars], tracks: Tracks) -> dict[str, np.ndarray]:
    """All sightings of the sources that are among the best shared ones of some chip."""
    shared, wanted = tracks.sightings > 1, np.zeros(tracks.count, bool)
    for name, stars in placed.items():
        if name == FIELD:
            continue
        ids = tracks.ids[name][np.argsort(stars.variance, kind="stable")]
        wanted[ids[shared[ids]][: None if name == CATALOG else STARS_PER_CHIP]] = True
    rows = {name: np.flatnonzero(wanted[tracks.ids[name]]) for name in placed}
    return {name: own for name, own in rows.items() if len(own)}


def _weights(consensus: Consensus, name: str, rows: np.ndarray, rough: bool) -> np.ndarray:
    """From the errors, raised to the scatter that the frame shows against the others; outliers get none."""
    stars = consensus.placed[name]
    if rough:
        return 1 / (stars.variance[rows] + ROUGH_ERROR_PX**2)
    shared, target, variance = consensus.seen_by_others(name)
    keep = np.searchsorted(shared, rows)
    residual2, variance = np.sum((stars.xy[rows] - target[keep]) ** 2, axis=1), variance[keep]
    actual = actual_variance(residual2, variance)
    own = stars.variance[rows] + consensus.wander[consensus.tracks.ids[name][rows]]
    return (biweight(residual2 / actual) + LEAST_WEIGHT) / (own + actual - variance)
