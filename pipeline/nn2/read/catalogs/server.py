"""Fetch the stars of a field from a TAP service that holds VizieR's tables."""

import io
import logging
import warnings
from dataclasses import dataclass
from functools import partial

from nn2.errors import NN2Error
from nn2.read.passbands import PS1, SDSS, SKYMAPPER

log = logging.getLogger(__name__)

MOST_STARS = 50_000


@dataclass(frozen=True)
class ServedTable:
    name: str
    ra: str
    dec: str
    brightness: str
    """The column to sort by, so that a reply with too many stars lacks the faintest."""
    system: str | None
    """Of its columns g, r, i and z."""
    columns: str = "*"


TABLES = {
    "gaia": ServedTable(
        "I/355/gaiadr3", "RA_ICRS", "DE_ICRS", "Gmag", None, "RA_ICRS, DE_ICRS, pmRA, pmDE, Gmag, BPmag, RPmag"
    ),
    "ps1": ServedTable("II/349/ps1", "RAJ2000", "DEJ2000", "rmag", PS1),
    "skymapper": ServedTable("II/379/smssdr4", "RAICRS", "DEICRS", "rPSF", SKYMAPPER),
    "apass": ServedTable("II/336/apass9", "RAJ2000", "DEJ2000", "Vmag", SDSS),
    "refcat2": ServedTable("J/ApJ/867/105/refcat2", "RA_ICRS", "DE_ICRS", "rmag", PS1),
}


@dataclass(frozen=True)
class Cone:
    """A circle on the sky, in degrees."""

    ra: float
    dec: float
    radius: float


def cone_query(catalog: str, cone: Cone) -> str:
    """The request in ADQL."""
    table = TABLES[catalog]
    star = f"POINT('ICRS', {table.ra}, {table.dec})"
    circle = f"CIRCLE('ICRS', {cone.ra:.4f}, {cone.dec:.4f}, {cone.radius:.4f})"
    return (
        f'SELECT TOP {MOST_STARS} {table.columns} FROM "{table.name}" '
        f"WHERE 1 = CONTAINS({star}, {circle}) ORDER BY {table.brightness}"
    )


def fetch_stars(catalog: str, cone: Cone, server: str, timeout_s: float) -> bytes | None:
    """Ask the server for the stars in a cone.

    Parameters
    ----------
    catalog
        One of `TABLES`.
    cone
        The part of the sky.
    server
        The address of the TAP service.
    timeout_s
        How long it may stay silent.

    Returns
    -------
    bytes or None
        The reply as a VOTable; None if it holds no star.

    Raises
    ------
    NN2Error
        If there is no reply, or it is an error or incomplete.
    """
    import pyvo
    import requests

    with requests.Session() as session, warnings.catch_warnings(action="ignore"):
        # pyvo has no time limit of its own for a query.
        session.request = partial(session.request, timeout=timeout_s)  # type: ignore[method-assign]
        try:
            reply = pyvo.dal.TAPService(server, session=session).run_sync(cone_query(catalog, cone))
        except (pyvo.dal.DALAccessError, requests.RequestException) as error:
            raise NN2Error(
                f"The catalogue {catalog} could not be fetched from {server}: {_cause(error, timeout_s)}. "
                "Try again, set catalog_server, or give --catalog a file."
            ) from error
        # A server that fails after it has begun its table says so at the end, where pyvo does not look.
        notes = [info for info in reply.votable.iter_info() if info.name == "QUERY_STATUS"]
        if failure := next((info for info in notes if info.value == "ERROR"), None):
            raise NN2Error(f"The catalogue {catalog} from {server} breaks off: {failure.content}. Try again.")
        if len(reply) >= MOST_STARS or any(info.value == "OVERFLOW" for info in notes):
            log.warning("The server gave only the %s brightest stars of %s in the field.", f"{len(reply):,}", catalog)
        reply.votable.to_xml(xml := io.BytesIO())
    return xml.getvalue() if len(reply) else None


def _cause(error: Exception, timeout_s: float) -> str:
    import pyvo

    text = " ".join(str(error).split())
    if "timed out" in text.lower():
        return f"it was silent for {timeout_s:g} s (catalog_timeout_s)"
    if "Max retries" in text:
        return "there is no connection to it"
    if isinstance(error, pyvo.dal.DALFormatError):
        return f"its reply is cut off, or is no VOTable ({text[:160]})"
    return f"it answered: {text[:200].rstrip('.')}"
