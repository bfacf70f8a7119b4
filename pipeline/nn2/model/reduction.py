"""What a run knows once it has subtracted and searched its epochs. The store keeps it, for `nn2 measure`."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nn2.model.field import EpochInfo, Field
from nn2.model.frame import UNKNOWN_CAMERA
from nn2.model.grid import Patch

REDUCTION = "reduction"
"""Its name in the store."""
OUTPUT_ZERO_POINT = 25.0


@dataclass(frozen=True)
class SeriesHandle:
    """Names the stored products of one band on one patch."""

    field: int
    """Index of its field."""
    patch: Patch
    band: str
    folder: str
    epochs: tuple[EpochInfo, ...]
    pairs: np.ndarray
    """(pair, 2): indices in ``epochs`` of the convolved image and the target."""
    coadd_key: str = ""
    """Like the keys below, it is empty until its step has run."""
    setup_key: str = ""
    """Two keys: `screening_key`, and that of all the variables that are free on the stamps."""
    kernels_key: str = ""
    errors_key: str = ""
    """Of its calibration, and so of all that a measurement on it depends on."""

    def product(self, name: str) -> str:
        return f"{self.folder}/{name}"

    def named(self, ids: Iterable[str]) -> list[EpochInfo]:
        """The epochs of these identifiers."""
        known = {epoch.id: epoch for epoch in self.epochs}
        return [known[epoch] for epoch in ids]

    def positions_of(self, sources: "Iterable[Source]") -> np.ndarray:
        """(source, 2): x and y in the pixels of the patch."""
        return np.reshape([(source.x, source.y) for source in sources], (-1, 2)) - self.patch.corner

    @property
    def epoch_keys(self) -> tuple[str, ...]:
        """Of its epochs' products on its patch, in order of time."""
        return tuple(epoch.keys[self.patch.name] for epoch in self.epochs)

    @property
    def screening_key(self) -> str:
        """Of the basis, the stamps and the variables that their screening found."""
        return self.setup_key.partition(" ")[0]

    @property
    def seeing_px(self) -> float:
        return float(np.median([epoch.fwhm_px for epoch in self.epochs]))

    @property
    def label(self) -> str:
        return f"band {self.band} on patch {self.patch.name}"


@dataclass(frozen=True)
class ColourTerm:
    """catalogue magnitude = ours + slope × (colour − pivot)"""

    colour: str
    pivot: float
    slope: float
    error: float
    camera: str = UNKNOWN_CAMERA

    def at(self, colours: np.ndarray) -> np.ndarray:
        """Zero where the colour is unknown."""
        return self.slope * np.nan_to_num(colours - self.pivot)

    def describe(self) -> str:
        term = f"({self.slope:+.3f} ± {self.error:.3f}) × ({self.colour} − {self.pivot:.2f})"
        return f"colour term {term}{'' if self.camera == UNKNOWN_CAMERA else f' for {self.camera}'}, not applied"


@dataclass(frozen=True)
class CalibrationStars:
    """The catalogue's stars on one field, as one camera sees them in one band. Arrays are (star,), or NaN."""

    field: int
    band: str
    x: np.ndarray
    y: np.ndarray
    magnitudes: np.ndarray
    colours: np.ndarray
    colour_name: str
    zero_points: np.ndarray
    """The magnitude of one unit of common flux, going by this star."""
    errors: np.ndarray
    reasons: tuple[str, ...]
    """Why a star is not used; empty if it is."""
    camera: str = UNKNOWN_CAMERA
    patches: tuple[str, ...] = ()
    """The name of the one that each star is on."""


@dataclass(frozen=True)
class FluxScale:
    """From the common flux unit of one field and band to that of the outputs."""

    field: int
    band: str
    factor: float
    calibrated: bool
    """If so, an output flux of 1 is magnitude 25; if not, it is one count of the frame named in ``origin``."""
    error_mag: float | None
    origin: str
    colour_terms: tuple[ColourTerm, ...] = ()
    """Of those cameras whose stars fix one."""
    patch_offsets_mag: dict[str, float] = dataclasses.field(default_factory=dict)
    """What each patch adds to `unit_magnitude`. A scale that is handed from frame to frame drifts over a field."""
    warnings: tuple[str, ...] = ()
    """What the user was told of this calibration, which the report repeats."""

    def on_patch(self, name: str) -> "FluxScale":
        """With the factor that holds there."""
        factor = self.factor * 10 ** (-0.4 * self.patch_offsets_mag.get(name, 0.0))
        return dataclasses.replace(self, factor=factor, patch_offsets_mag={})

    @property
    def unit_magnitude(self) -> float:
        """The magnitude of one unit of common flux."""
        return float(OUTPUT_ZERO_POINT - 2.5 * np.log10(self.factor)) if self.calibrated else np.nan

    def describe(self) -> str:
        if not self.calibrated:
            return f"band {self.band}: no zero point; fluxes are counts of {self.origin}"
        error = "" if self.error_mag is None else f", with an error of {max(self.error_mag, 0.001):.3f} mag"
        terms = "".join(f"; {term.describe()}" for term in self.colour_terms)
        return f"band {self.band}: flux 1 is magnitude {OUTPUT_ZERO_POINT:g}, from {self.origin}{error}{terms}"


@dataclass(frozen=True)
class Source:
    """A position on the grid of a field."""

    field: int
    x: float
    y: float
    significance: float = 0.0
    band: str = ""
    """In which it was most significant."""
    epoch: str = ""
    """Identifier of the one epoch that holds the variation or the fault, if there is one."""
    reason: str = ""
    """Why it was rejected."""
    forced: bool = False
    name: str = ""
    id: int = 0
    target: bool = False
    """The user came for it. It is forced unless the search found it too."""
    track: int = 0
    """For a mover, the number of its track, from 1."""
    flux: float | None = None
    """Of a mover that looks like a star, in the common flux unit of its band."""
    score: float | None = None
    """The chance that a source in the sky varies there. None where the search has made no detection."""


@dataclass(frozen=True)
class Reduction:
    """Each stage from the PSFs on hands this to the next, with more filled in."""

    fields: tuple[Field, ...]
    series: tuple[SeriesHandle, ...]
    scales: tuple[FluxScale, ...] = ()
    found: tuple[Source, ...] = ()
    rejected: tuple[Source, ...] = ()
    dropped: dict[str, str] = dataclasses.field(default_factory=dict)
    """Epochs that could not be subtracted on any patch, with the cause."""
    failures: tuple[str, ...] = ()
    calibration_stars: tuple[CalibrationStars, ...] = ()
    unsearched: tuple[str, ...] = ()
    """A doubt for each band in which sky that two epochs cover could not be subtracted."""

    def scale(self, field: int, band: str) -> FluxScale:
        return next(scale for scale in self.scales if (scale.field, scale.band) == (field, band))

    def scale_of(self, handle: SeriesHandle) -> FluxScale:
        """The one that holds on a series' patch."""
        return self.scale(handle.field, handle.band).on_patch(handle.patch.name)

    @property
    def bands(self) -> tuple[str, ...]:
        return tuple(sorted({handle.band for handle in self.series}))

    @property
    def is_one_pointing(self) -> bool:
        return len(self.fields) == 1 and self.fields[0].is_one_pointing

    def seeing_px(self, field: int) -> float:
        """The typical FWHM of a field, over all its bands."""
        own = (handle for handle in self.series if handle.field == field)
        return float(np.median([epoch.fwhm_px for handle in own for epoch in handle.epochs]))

    def describe_scales(self) -> list[str]:
        """A sentence for each band, and in a survey for each field."""
        has_fields = len(self.fields) > 1
        return [f"field {scale.field + 1}, " * has_fields + scale.describe() for scale in self.scales]

    def series_by_patch(self) -> dict[str, list[SeriesHandle]]:
        """The bands of each patch, by its name."""
        patches: dict[str, list[SeriesHandle]] = {}
        for handle in self.series:
            patches.setdefault(handle.patch.name, []).append(handle)
        return patches

    def series_at(self, field: int, x: float, y: float) -> list[SeriesHandle]:
        """The series, one for each band, to which a position belongs."""
        return [each for each in self.series if each.field == field and each.patch.core.contains(x, y)]

    def series_at_each(self, fields: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[list[SeriesHandle]]:
        """`series_at` for many positions. Those on one patch share their list."""
        found: list[list[SeriesHandle]] = [[]] * len(fields)
        for handles in self.series_by_patch().values():
            is_inside = (fields == handles[0].field) & handles[0].patch.core.contains(x, y)
            for n in np.flatnonzero(is_inside).tolist():
                found[n] = handles
        return found

    def epochs(self, field: int, band: str) -> list[EpochInfo]:
        """The subtracted epochs of a band, in order of time."""
        return [e for e in self.fields[field].epochs if e.band == band and e.id not in self.dropped]

    def epoch_numbers(self) -> dict[str, int]:
        """The numbers by which the outputs name the subtracted epochs: from 1, by field and then by time."""
        used = (e.id for field in self.fields for e in field.epochs if e.id not in self.dropped)
        return {epoch: number for number, epoch in enumerate(used, 1)}
