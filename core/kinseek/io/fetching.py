"""A `Fetcher` downloads files over HTTP, and goes on from where an earlier try ended."""

import contextlib
import hashlib
import http.client
import io
import logging
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from kinseek.base.byte_sources import ByteSource, decompress_and_decode
from kinseek.base.errors import InputError, OptionError, error_reason
from kinseek.base.report import log

TRIES, TIMEOUT_SECONDS = 5, 60
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 600
"""The pause doubles with each try. A server may ask for a longer one, up to `LONGEST_PAUSE_SECONDS`."""
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK, _LONGEST_TEXT = 1 << 20, 1 << 24


Value = TypeVar("Value")


class _TransientError(InputError):
    """The connection failed or the server is busy, which another try may mend."""

    def __init__(self, message: str, retry_after: str | None = None) -> None:
        super().__init__(message)
        self.asked_seconds = _seconds_until(retry_after or "")


def _seconds_until(retry_after: str) -> float:
    """Read a Retry-After header, which is seconds or a date. Anything else gives 0."""
    with contextlib.suppress(ValueError):
        return int(retry_after)
    with contextlib.suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0


def _with_retries(attempt: Callable[[], Value]) -> Value:
    for number in count(1):
        try:
            return attempt()
        except _TransientError as error:
            pause = max(FIRST_PAUSE_SECONDS * 2 ** (number - 1), error.asked_seconds)
            if pause > LONGEST_PAUSE_SECONDS:
                raise InputError(
                    f"{error}, and asks to wait {pause / 60:.0f} minutes; run the same command then"
                ) from error
            if number == TRIES:
                raise InputError(f"{error}; run the same command again to go on") from error
            log.warning("%s; trying again in %.0f s", error, pause)
            time.sleep(pause)
    raise AssertionError("the loop ends only by returning or raising")


class Fetcher:
    """This downloads into one folder. A location is a host and a path, with a scheme only if it is not https."""

    def __init__(self, folder: Path, mirror: str | None) -> None:
        if mirror and not mirror.startswith(("http://", "https://")):
            raise OptionError(f"--mirror is {mirror!r}, but must start with http:// or https://")
        self.folder, self._mirror = folder, mirror
        self._made: set[Path] = set()

    def _url(self, location: str) -> str:
        scheme, _, rest = location.rpartition("://")
        return f"{self._mirror.rstrip('/')}/{rest}" if self._mirror else f"{scheme or 'https'}://{rest}"

    def place(self, name: str) -> Path:
        """Return the path for a file in the folder, which `clean` will remove."""
        self.folder.mkdir(exist_ok=True)
        self._made.add(self.folder / name)
        return self.folder / name

    def subfolder(self, name: str) -> Path:
        """Return an empty folder within the folder, which `clean` will remove."""
        shutil.rmtree(path := self.place(name), ignore_errors=True)
        path.mkdir()
        return path

    def clean(self) -> None:
        for path in self._made:
            shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It holds something else.
            self.folder.rmdir()

    @contextlib.contextmanager
    def _network(self, location: str) -> Iterator[None]:
        try:
            yield
        except urllib.error.HTTPError as error:
            message = f"{self._url(location)}: the server answered {error.code} {error.reason}"
            is_transient = error.code in _TRANSIENT_STATUSES
            raise (
                _TransientError(message, error.headers.get("Retry-After")) if is_transient else InputError(message)
            ) from error
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise _TransientError(
                f"{self._url(location)}: {error_reason(cause) if isinstance(cause, Exception) else cause}"
            ) from error

    def _open(self, location: str, headers: Mapping[str, str]) -> Any:
        with self._network(location):
            try:
                return urllib.request.urlopen(
                    urllib.request.Request(self._url(location), headers=dict(headers)), timeout=TIMEOUT_SECONDS
                )
            except urllib.error.HTTPError as error:
                if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and headers:
                    return self._open(location, {})
                raise

    def text(self, location: str) -> str:
        def attempt() -> bytes:
            with self._open(location, {}) as response, self._network(location):
                return response.read(_LONGEST_TEXT)

        content = _with_retries(attempt)
        return (
            decompress_and_decode(ByteSource(location, io.BytesIO(content).read))
            .read(_LONGEST_TEXT)
            .decode(errors="replace")
        )

    def last_modified(self, location: str) -> str:
        """Return the date that the server gave for a file that has been fetched."""
        with contextlib.suppress(ValueError):
            return parsedate_to_datetime(self._date_file(Path(location).name).read_text()).date().isoformat()
        return "unknown"

    def _date_file(self, name: str) -> Path:
        """Return the file with the server's date of a download, so that parts of two releases are never joined."""
        return self.place(f"{name}.date")

    def file(self, location: str, md5: str | None = None, name: str | None = None) -> Path:
        """Download a file, or the rest of it, check it against `md5`, and return its path."""
        path = self.place(name or Path(location).name)
        _with_retries(lambda: self._download_rest(location, path))
        with path.open("rb") as file:
            if md5 and hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() != md5:
                path.unlink()
                raise InputError(f"{self._url(location)}: does not match its checksum, and was deleted; try again")
        return path

    def _download_rest(self, location: str, path: Path) -> None:
        from tqdm import tqdm

        date_file = self._date_file(path.name)
        date = date_file.read_text() if date_file.exists() and path.exists() else ""
        # The last byte is asked for again, so that the range is valid even if the file is whole.
        start = max(0, path.stat().st_size - 1) if date else 0
        with (
            self._open(location, {"Range": f"bytes={start}-", "If-Range": date} if start else {}) as response,
            path.open("ab") as file,
        ):
            start *= response.status == HTTPStatus.PARTIAL_CONTENT
            file.truncate(start)
            date_file.write_text(response.headers.get("Last-Modified", date if start else ""))
            total = None if response.length is None else start + response.length
            log.info("fetching %s%s", location, f", from byte {start:,}" if start else "")
            hidden = None if log.isEnabledFor(logging.INFO) else True
            with tqdm(
                desc=path.name, total=total, initial=start, unit="B", unit_scale=True, leave=False, disable=hidden
            ) as bar:
                while True:
                    with self._network(location):
                        chunk = response.read1(_CHUNK)
                    if not chunk:
                        break
                    bar.update(file.write(chunk))
        if total is not None and path.stat().st_size < total:
            raise _TransientError(
                f"{self._url(location)}: the connection ended after {path.stat().st_size:,} of {total:,} bytes"
            )
