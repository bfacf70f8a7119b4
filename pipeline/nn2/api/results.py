"""A finished run, as Python sees it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from astropy.table import Table

from nn2.api.summarised import is_only_summarised
from nn2.engine.store.commit import record_of_whole_results
from nn2.engine.store.products import Store
from nn2.errors import UsageError
from nn2.model.reduction import REDUCTION, Reduction, SeriesHandle
from nn2.output.curves import source_curves
from nn2.output.difference import Subtraction
from nn2.output.ecsv import read_table, read_tables
from nn2.output.export.formats import export_run
from nn2.output.export.request import Request, as_numbers, parse_words
from nn2.output.figure import draw_figure, save_figure
from nn2.output.finder import drawing
from nn2.output.finder.chart import make_chart
from nn2.output.matrices import Matrices, MatricesFile
from nn2.output.result_file import changed
from nn2.output.rows_by_id import RowsById
from nn2.register.frame_wcs import frame_wcs
from nn2.steps import series_products as products
from nn2.steps.cutouts import cut_stamps
from nn2.steps.differences import pair_difference
from nn2.steps.inheritance import load_inheritance
from nn2.subtraction.cutouts import Stamps

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from matplotlib.figure import Figure

T = TypeVar("T")

LARGE_BYTES = 20_000_000
"""For a summary, a larger table of light curves is read only as far as it is asked for."""


@dataclass(frozen=True)
class Run:
    """The tables of a run folder, and the way to its matrices and pixels.

    Attributes
    ----------
    folder
        Its absolute path.
    record
        The content of ``run.json``.
    candidates, rejected, lightcurves, zero_levels, epochs, pairs, calibration, movers, sources : `~astropy.table.Table`
        The ECSV files of these names. Each column has its unit and description.
    new : `~astropy.table.Table`
        The candidates that the latest frames brought or saw rise, the best first.
    """

    folder: Path
    record: dict[str, Any] = field(repr=False)
    candidates: Table = field(repr=False)
    rejected: Table = field(repr=False)
    lightcurves: Table = field(repr=False)
    zero_levels: Table = field(repr=False)
    epochs: Table = field(repr=False)
    pairs: Table = field(repr=False)
    calibration: Table = field(repr=False, default_factory=Table)
    movers: Table = field(repr=False, default_factory=Table)
    sources: Table = field(repr=False, default_factory=Table)
    new: Table = field(repr=False, default_factory=Table)

    @property
    def failures(self) -> tuple[str, ...]:
        """Work that failed, and is missing from the results."""
        return tuple(self.record.get("failures", ()))

    @property
    def doubts(self) -> tuple[str, ...]:
        """A sentence for each of the run's own checks that failed."""
        return tuple(self.record.get("doubts", ()))

    def lightcurve(self, id: int, band: str | None = None) -> Table:
        """The light curve of one candidate.

        Parameters
        ----------
        id
            As in ``candidates``.
        band
            Default: all bands.

        Returns
        -------
        `~astropy.table.Table`
            Its rows of ``lightcurves``. Flux 1 is magnitude 25, unless ``zp`` is masked.
        """
        self._candidate(id)
        rows = self._points_of(id)
        return rows if band is None else rows[rows["band"] == band]

    def plot(
        self, id: int, output: str | Path | None = None, *, show: str | None = None, title: str | None = None
    ) -> "Figure":
        """Draw the light curve of one candidate, in all its bands, for a paper.

        Parameters
        ----------
        id
            As in ``candidates``.
        output
            A file to write: .pdf, .png or .svg.
        show
            ``mag`` (with limits), ``flux``, ``mag_total`` or ``flux_total``. Default: magnitudes where there is a
            zero point, and totals for a source that has constant light.
        title
            Default: the candidate's name and position.

        Returns
        -------
        `matplotlib.figure.Figure`
            One column of a journal wide.
        """
        rows = self.lightcurve(id)
        (source,) = source_curves(self.candidates[self.candidates["id"] == id], rows, self.zero_levels)
        figure = draw_figure(source, show, title)
        if output is not None:
            save_figure(figure, Path(output))
        return figure

    def finder(
        self, id: int, output: str | Path | None = None, *, band: str | None = None, size_arcmin: float | None = None
    ) -> drawing.Finder:
        """Draw a finder chart from the stacks, with offsets from three stars.

        Parameters
        ----------
        id
            As in ``candidates``.
        output
            A file to write: .pdf or .png.
        band
            Of the stack. Default: that of the candidate's latest flux.
        size_arcmin
            The side of the chart. Default: about 4.

        Returns
        -------
        Finder
            Its ``figure``, the table of ``stars``, and the ``image`` with its ``wcs``.
        """
        finder = drawing.draw_finder(make_chart(self, self._candidate(id), band, size_arcmin))
        if output is not None:
            save_figure(finder.figure, Path(output), drawing.CREATOR)
        return finder

    def export(
        self,
        format: str,
        output: str | Path,
        *,
        ids: int | Iterable[int] = (),
        band_map: Mapping[str, str] | None = None,
        survey: str = "NN2",
        redshift: float | None = None,
        redshift_error: float = 0.0,
        observer: str | None = None,
        classes: str | Iterable[str] = (),
        min_score: float | None = None,
        marks: str | Iterable[str] = (),
        tracks: int | Iterable[int] = (),
        details: str | Path | Mapping[str, Any] | None = None,
    ) -> list[Path]:
        """Write the light curves for another program, as ``nn2 export`` does.

        Parameters
        ----------
        format
            ``csv``, ``aavso``, ``sncosmo``, ``snana``, ``ds9``, ``nn2``, ``tns`` or ``ades``.
        output
            The folder to write.
        ids
            Default: all candidates.
        band_map
            From the run's names of bands to the other program's.
        survey, redshift, redshift_error
            For SNANA, with the redshift in the frame of the CMB. sncosmo takes the redshift too, as heliocentric.
        observer
            The observer's code at the AAVSO.
        classes, min_score, marks
            Only the candidates of these classes, with at least this score, and marked ``real``, ``bogus`` or ``none``.
        tracks
            For ``ades``. Default: all movers.
        details
            For ``tns`` and ``ades``: who reports, from where and with what. A TOML file, or its content.

        Returns
        -------
        list of Path
            The files.
        """
        request = Request(
            ids=as_numbers(ids),
            band_map={band: str(name) for band, name in (band_map or {}).items()},
            survey=survey,
            redshift=redshift,
            redshift_error=redshift_error,
            observer=observer,
            classes=parse_words(classes),
            min_score=min_score,
            marks=parse_words(marks),
            tracks=as_numbers(tracks),
            details=Path(details) if isinstance(details, str) else details,
        )
        return export_run(self, format.lower(), Path(output), request)

    def matrices(self, id: int, band: str | None = None) -> Matrices:
        """The pairs of one candidate.

        Parameters
        ----------
        id
            As in ``candidates``.
        band
            Needed only if the candidate has several.

        Returns
        -------
        Matrices
            A, E, the weights and the covariance, each (epoch, epoch), in the flux unit of the light curves.
        """
        return self._matrices[id, self._band(id, band)]

    def stamps(self, id: int, band: str | None = None, size_px: int | None = None) -> Stamps:
        """A candidate in every epoch, and in a difference of every epoch.

        Parameters
        ----------
        id
            As in ``candidates``.
        band
            Needed only if the candidate has several.
        size_px
            Side of a cut-out. Default: nine times the seeing.

        Returns
        -------
        Stamps
            Arrays of shape (epoch, y, x), in the flux unit of the light curves.
        """
        row, band = self._candidate(id), self._band(id, band)
        curve = self.lightcurve(id, band)
        quiet = curve["epoch"][curve["baseline"]].tolist()
        handle = next(h for h in self._reduction.series_at(row["field"] - 1, row["x"], row["y"]) if h.band == band)
        return cut_stamps(self._store(handle), self._reduction, handle, row["x"], row["y"], quiet, size_px)

    def difference(self, first: int, second: int, patch: str | None = None) -> Subtraction:
        """The whole image of one epoch minus another.

        Parameters
        ----------
        first, second
            Their numbers, as in ``epochs``.
        patch
            As in ``pairs``. Needed only if the two share several.

        Returns
        -------
        Subtraction
            On the pixels of the patch, in the counts of ``first``.
        """
        numbers, found = self._reduction.epoch_numbers(), {}
        for handle in self._reduction.series:
            own = [numbers[epoch.id] for epoch in handle.epochs]
            if first in own and second in own and patch in (None, handle.patch.name):
                found[handle.patch.name] = handle, own.index(first), own.index(second)
        if len(found) > 1:
            raise UsageError(f"Epochs {first} and {second} share several patches. Name one of: {', '.join(found)}.")
        for handle, a, b in found.values():
            if products.load_series(self._store(handle), handle).linked[a, b]:
                return pair_difference(self._store(handle), handle, a, b, self._reduction.fields[handle.field].grid.wcs)
        raise UsageError(f"{self.folder}: epochs {first} and {second} were not subtracted; see pairs.ecsv.")

    def wcs(self, file: str) -> "WCS":
        """The WCS of one frame, as its stars and the catalogue refine it.

        Parameters
        ----------
        file
            As in ``epochs``.

        Returns
        -------
        `~astropy.wcs.WCS`
            TAN with SIP terms. For a raw frame it is that of the image without its overscan.
        """
        for field_places in load_inheritance(Store(self.folder)).places.survey.fields:
            if file in field_places.placements:
                if field_places.grid.wcs is None:
                    raise UsageError(f"{file}: nothing ties its field to the sky. Give the run a --catalog.")
                return frame_wcs(field_places.placements[file], field_places.grid)
        raise UsageError(f"{self.folder}: has registered no frame {file}; see the column file of epochs.ecsv.")

    def _candidate(self, id: int) -> Any:
        rows = np.flatnonzero(self.candidates["id"] == id)
        if not len(rows):
            raise UsageError(f"{self.folder}: has no candidate {id}; see candidates.ecsv.")
        return self.candidates[rows[0]]

    def _points_of(self, id: int) -> Table:
        return self.lightcurves[self.lightcurves["id"] == id]

    def _band(self, id: int, band: str | None) -> str:
        self._candidate(id)
        bands = [name for number, name in self._matrices if number == id]
        if band in bands or (band is None and len(bands) == 1):
            return band or bands[0]
        raise UsageError(f"Candidate {id} was measured in these bands: {', '.join(bands) or 'none'}. Name one.")

    def _store(self, handle: SeriesHandle) -> Store:
        products.verify_series(Store(self.folder), handle)
        return Store(self.folder)

    @cached_property
    def _matrices(self) -> dict[tuple[int, str], Matrices]:
        return self._of_these_tables(lambda: dict(MatricesFile(self.folder / "matrices.fits")))

    @cached_property
    def _reduction(self) -> Reduction:
        return self._of_these_tables(lambda: Store(self.folder).load(REDUCTION, Reduction))

    def _of_these_tables(self, read: Callable[[], T]) -> T:
        """Read more of the folder, which may have changed since it was opened. Marks and more sources do no harm."""
        revision = record_of_whole_results(self.folder).get("revision")
        value = read()
        is_same = revision == self.record.get("revision") or self._has_same_curves()
        if not is_same or record_of_whole_results(self.folder).get("revision") != revision:
            raise changed(self.folder)
        return value

    def _has_same_curves(self) -> bool:
        present = read_table(self.folder, "lightcurves")
        present = present[np.isin(present["id"], self.candidates["id"])]
        names = "id", "epoch", "flux", "fluxerr"
        return all(present[name].tolist() == self.lightcurves[name].tolist() for name in names)


class _LargeRun(Run):
    """Reads the whole table of light curves only if `lightcurves` is used. Until then, the file must not change."""

    _unread: RowsById | None = None

    @staticmethod
    def open(root: Path, record: dict[str, Any]) -> Run:
        run = _LargeRun(root, record, lightcurves=Table(), **read_tables(root, but=["lightcurves"]))
        del vars(run)["lightcurves"]  # which uncovers the property
        vars(run)["_unread"] = RowsById(root / "lightcurves.ecsv")
        return run

    @cached_property
    def lightcurves(self) -> Table:
        table = self._of_these_tables(lambda: read_table(self.folder, "lightcurves"))
        vars(self)["_unread"] = None
        return table

    def _points_of(self, id: int) -> Table:
        return super()._points_of(id) if self._unread is None else self._unread.of([id])

    def _has_same_curves(self) -> bool:
        return super()._has_same_curves() if self._unread is None else self._unread.file.is_unchanged()


def open_run(folder: str | Path) -> Run:
    """Read a run folder of this or any earlier release. Nothing in it is changed, so it may be read-only.

    Parameters
    ----------
    folder
        As given to ``nn2 run -o``.

    Returns
    -------
    Run
        Its tables, and the way to its matrices and pixels.
    """
    root = Path(realpath(folder))  # Path.resolve raises RuntimeError on a loop of links
    record = record_of_whole_results(root)
    curves = root / "lightcurves.ecsv"
    is_large = curves.is_file() and curves.stat().st_size > LARGE_BYTES
    if is_large and is_only_summarised.get():
        run = _LargeRun.open(root, record)
    else:
        run = Run(root, record, **read_tables(root))
    if record_of_whole_results(root).get("revision") != record.get("revision"):
        raise changed(root)
    return run
