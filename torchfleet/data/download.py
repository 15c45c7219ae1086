"""Fetching trips from their publishers. Run again, a download goes on where it stopped."""

import csv
import gzip
import io
import logging
import os
import time
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import partial
from http.client import HTTPException, HTTPResponse, IncompleteRead
from pathlib import Path
from typing import Literal, TypeVar
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import Request, urlopen

from torchfleet.data.limits import MAX_DAYS
from torchfleet.support.errors import InputError
from torchfleet.support.progress import progress
from torchfleet.support.storage import PathLike, replacing

log = logging.getLogger(__name__)

NEW_YORK = "https://d37ci6vzurychx.cloudfront.net"
CHICAGO = "https://data.cityofchicago.org"
PAGE_ROWS = 50_000
WAITS_SECONDS = (1, 3, 10, 30)

Service = Literal["yellow", "green", "fhvhv"]
T = TypeVar("T")

_CHICAGO_SETS = {2013: "wrvz-psew", 2024: "ajtu-isnz"}  # by the year each one starts
_PASSING = (408, 429, 500, 502, 503, 504)
_SIGNATURES = {".parquet": b"PAR1", ".zip": b"PK\x03\x04"}


def download_new_york(
    month: str, folder: PathLike, service: Service = "yellow", server: str | None = None
) -> list[Path]:
    """A month (YYYY-MM) of the Taxi and Limousine Commission's trips, and then its zones."""
    try:
        first = datetime.strptime(month, "%Y-%m")
    except ValueError:
        raise InputError(f'"{month}" is not a month. Write it like 2024-03.') from None
    base = _checked(server or NEW_YORK)
    remote = (f"trip-data/{service}_tripdata_{first:%Y-%m}.parquet", "misc/taxi_zones.zip")
    files = [Path(folder, Path(path).name) for path in remote]
    for path, file in zip(remote, files, strict=True):
        if not file.exists():
            _retrying(f"{base}/{path}", partial(_fetch_file, f"{base}/{path}", file))
    return files


def download_chicago(
    first_day: date, last_day: date, folder: PathLike, server: str | None = None
) -> list[Path]:
    """The City of Chicago's taxi trips, one gzipped CSV file for each day that has any."""
    days = (last_day - first_day).days + 1
    if not 0 < days <= MAX_DAYS or first_day.year < min(_CHICAGO_SETS):
        raise InputError(
            f"Cannot fetch {first_day} to {last_day}: give the earlier day first, from "
            f"{min(_CHICAGO_SETS)} on, and at most {MAX_DAYS:,} days."
        )
    base, files = _checked(server or CHICAGO), []
    with progress("Chicago trips", days) as advance:
        for day in (first_day + timedelta(days=offset) for offset in range(days)):
            file = Path(folder, f"chicago_taxi_{day}.csv.gz")
            if file.exists() or _fetch_day(base, day, file):
                files.append(file)
            advance(1)
    if not files:
        raise InputError(f"{base}: has no trips from {first_day} to {last_day}.")
    if len(files) < days:
        log.warning("%s: has no trips on %d of the %d days.", base, days - len(files), days)
    return files


def _checked(server: str) -> str:
    try:
        parts = urlsplit(server)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return server.rstrip("/")
    except ValueError:
        pass
    raise InputError(f'--server: "{server}" is not an http:// or https:// address.')


def _open(url: str, headers: dict[str, str]) -> HTTPResponse:
    response: HTTPResponse = urlopen(
        Request(url, headers={"User-Agent": "torchfleet", **headers}), timeout=120
    )
    return response


def _retrying(url: str, attempt: Callable[[], T]) -> T:
    waits = iter(WAITS_SECONDS)
    while True:
        try:
            return attempt()
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError):
                error.close()
                if error.code not in _PASSING:
                    hint = " It may not be published yet." if error.code in (403, 404) else ""
                    raise InputError(f"{url}: the server answered {error.code}.{hint}") from error
            if (wait := next(waits, None)) is None:
                raise InputError(
                    f"{url}: the download failed ({error}). Run it again to resume."
                ) from error
            log.warning("%s: %s. Trying again in %g s.", url, error, wait)
            time.sleep(wait)


def _fetch_file(url: str, file: Path) -> None:
    """Add what is missing to a hidden part file, and rename it once it is whole."""
    part, tag = (file.with_name(f".{file.name}.{suffix}") for suffix in ("part", "tag"))
    have = part.stat().st_size if part.exists() and tag.exists() else 0
    # If-Range makes the server start over if the file has changed since.
    resume = {"Range": f"bytes={have}-", "If-Range": tag.read_text()} if have else {}
    try:
        response = _open(url, resume)
    except HTTPError as error:
        if error.code != 416:  # nothing is left to send: the part cannot be trusted
            raise
        error.close()
        response = _open(url, {})
    with response:
        have *= response.status == 206
        total = None if response.length is None else have + response.length
        version = response.headers["ETag"] or response.headers["Last-Modified"]
        _write(part, b"", append=bool(have))
        if version:
            _write(tag, version.encode(), append=False)
        elif not have:
            tag.unlink(missing_ok=True)
        with progress(file.name, total) as advance:
            advance(have)
            while block := response.read1(2**20):
                _write(part, block, append=True)
                advance(len(block))
    if total is not None and part.stat().st_size < total:
        raise IncompleteRead(b"", total - part.stat().st_size)
    with part.open("rb+") as whole:
        os.fsync(whole.fileno())
        genuine = whole.read(4) == _SIGNATURES[file.suffix]
    tag.unlink(missing_ok=True)
    if not genuine:
        part.unlink()
        raise InputError(f"{url}: the server sent something other than a {file.suffix} file.")
    part.replace(file)


def _write(path: Path, data: bytes, append: bool) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab" if append else "wb") as file:
            file.write(data)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot write ({error.strerror}).") from error


def _fetch_day(base: str, day: date, file: Path) -> bool:
    """Page through one day with the Socrata API; say whether it had any trips."""
    dataset = _CHICAGO_SETS[max(year for year in _CHICAGO_SETS if year <= day.year)]
    url = f"{base}/resource/{dataset}.csv"
    query = {
        "$where": f"trip_start_timestamp >= '{day}T00:00:00' "
        f"AND trip_start_timestamp < '{day + timedelta(days=1)}T00:00:00'",
        "$order": ":id",  # without an order, pages may overlap
        "$limit": PAGE_ROWS,
    }
    rows: list[list[str]] = []
    while True:  # until a page is empty, since a server may send fewer rows than asked
        address = f"{url}?{urlencode(query | {'$offset': len(rows)})}"
        header, *page = _retrying(url, partial(_fetch_page, address)) or [[]]
        if "trip_start_timestamp" not in header or (page and page == rows[-len(page) :]):
            raise InputError(f"{url}: the server did not send the page of trips asked for.")
        if not page:
            break
        rows += page
    if rows:
        with replacing(file) as scratch, gzip.open(scratch, "wt", 6, "utf-8", newline="") as out:
            csv.writer(out).writerows([header, *rows])
    return bool(rows)


def _fetch_page(url: str) -> list[list[str]]:
    with _open(url, {}) as response:
        text = response.read().decode("utf-8-sig", "replace")
    try:
        return [row for row in csv.reader(io.StringIO(text, newline="")) if row]
    except csv.Error:
        return []
