"""Which candidates an export takes: by id, class, score and mark."""

import numpy as np
from astropy.table import Row, Table

from nn2.errors import NN2Error, UsageError
from nn2.output.export.request import UNMARKED, Request
from nn2.output.finished import FinishedRun
from nn2.output.report.encoding import floats, texts


def chosen_candidates(run: FinishedRun, request: Request) -> Table:
    """The rows of the candidates that meet every condition of the request."""
    candidates = run.candidates
    if unknown := sorted(set(request.ids) - set(candidates["id"].tolist())):
        raise UsageError(f"{run.folder}: has no candidate {unknown[0]}; see candidates.ecsv.")
    is_chosen = np.ones(len(candidates), bool)
    if request.ids:
        is_chosen &= np.isin(candidates["id"], request.ids)
    if request.classes:
        require_column(run, "candidates", "class", "--class")
        is_chosen &= np.isin(texts(candidates["class"]), request.classes)
    if request.min_score is not None:
        is_chosen &= _scores(run) >= request.min_score
    if request.marks:
        require_column(run, "candidates", "mark", "--mark")
        is_chosen &= np.isin(marks_of(candidates), request.marks)
    if request.has_choice and not is_chosen.any():
        raise NN2Error(f"{run.folder}: no candidate meets {request.conditions}, so nothing was written.")
    return candidates[is_chosen]


def require_column(run: FinishedRun, table: str, column: str, needed_by: str) -> None:
    """Raise an error for a folder of a release that did not write this column."""
    if column not in getattr(run, table).colnames:
        raise NN2Error(
            f"{run.folder}: {table}.ecsv is of an earlier release and has no column {column}, "
            f"which {needed_by} needs. Repeat the `nn2 run` command."
        )


def marks_of(sources: Table) -> np.ndarray:
    """For each row: real, bogus or `UNMARKED`."""
    marks = texts(sources["mark"]) if "mark" in sources.colnames else [""] * len(sources)
    return np.array([mark or UNMARKED for mark in marks], str)


def text_of(source: Row, column: str) -> str:
    """Empty if the cell is masked, or the folder is too old to have the column."""
    if column not in source.colnames or np.ma.is_masked(source[column]):
        return ""
    return str(source[column])


def labels_of(source: Row) -> dict[str, str]:
    """Its class and its mark, as far as it has them."""
    return {name: value for name in ("class", "mark") if (value := text_of(source, name))}


def labels_in_words(labels: dict[str, str]) -> list[str]:
    """Such as "class transient" and "mark real"."""
    return [f"{name} {value}" for name, value in labels.items()]


def _scores(run: FinishedRun) -> np.ndarray:
    """NaN for a forced position, which the search has not judged."""
    require_column(run, "candidates", "score", "--min-score")
    scores = floats(run.candidates["score"])
    of_found = scores[~np.asarray(run.candidates["forced"])]
    if len(of_found) and np.isnan(of_found).all():
        raise NN2Error(
            f"{run.folder}: was searched by an earlier release, which gave no scores for --min-score. "
            "Repeat the `nn2 run` command."
        )
    return scores
