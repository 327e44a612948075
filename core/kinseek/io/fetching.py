"""A `Fetcher` downloads files over HTTP, and goes on from where an earlier try ended."""

import contextlib
import hashlib
import http.client
import io
import logging
import re
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path
from time import sleep
from typing import Any, BinaryIO, NamedTuple, TypeVar

from kinseek.base.byte_sources import ByteSource, decompress_and_decode, open_source
from kinseek.base.errors import InputError, OptionError, OutputError, error_reason
from kinseek.base.report import log
from kinseek.base.system import lock
from kinseek.base.version import __version__

TRIES, TIMEOUT_SECONDS = 5, 60
"""A download ends after this many tries in a row that got no further."""
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 600
"""The pause doubles with each of those. A server may ask for a longer one, up to `LONGEST_PAUSE_SECONDS`."""
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK, _LONGEST_TEXT = 1 << 20, 1 << 24
_USER_AGENT = f"kinseek/{__version__}"
"""Some hosts refuse Python's own."""
_HTML = re.compile(rb"\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body)", re.IGNORECASE)

Value = TypeVar("Value")


class _FetchError(InputError):
    """A file did not arrive, which says nothing about those that did."""


class _TransientError(_FetchError):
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


def _with_retries(attempt: Callable[[], Value], got_further: Callable[[], bool] = lambda: False) -> Value:
    """Repeat the attempt while it fails in passing. `got_further` is asked once after each failure."""
    failures = 0
    while True:
        try:
            return attempt()
        except _TransientError as error:
            failures = 0 if got_further() else failures + 1
            pause = max(FIRST_PAUSE_SECONDS * 2 ** max(0, failures - 1), error.asked_seconds)
            if pause > LONGEST_PAUSE_SECONDS:
                raise _FetchError(
                    f"{error}, and asks to wait {pause / 60:.0f} minutes; run the same command then"
                ) from error
            if failures == TRIES:
                raise _FetchError(f"{error}; run the same command again to go on") from error
            log.warning("%s; trying again in %.0f s", error, pause)
            sleep(pause)


class _Version(NamedTuple):
    """This tells one version of a file from another. What the server did not say is empty."""

    date: str = ""
    etag: str = ""
    size: str = ""

    @classmethod
    def of(cls, response: Any) -> "_Version":
        is_part = response.status == HTTPStatus.PARTIAL_CONTENT
        size = _content_range(response)[1] if is_part else response.length
        date, etag = (" ".join(response.headers.get(name, "").split()) for name in ("Last-Modified", "ETag"))
        return cls(date, etag, "" if size is None else str(size))

    @property
    def validator(self) -> str:
        """Return the value for If-Range, which must not be a weak ETag."""
        return self.date if not self.etag or self.etag.startswith("W/") else self.etag

    def contradicts(self, other: "_Version") -> bool:
        return any(own and theirs and own != theirs for own, theirs in zip(self, other, strict=True))


def _content_range(response: Any) -> tuple[int | None, int | None]:
    """Return where a partial answer starts in the file, and the file's size, as far as the answer says."""
    match = re.match(r"\s*bytes[ =]+([0-9]+)-[0-9]*(?:/([0-9]+))?", response.headers.get("Content-Range", ""))
    if not match:
        return None, None
    return int(match[1]), int(match[2]) if match[2] else None


class Fetcher:
    """This downloads into one folder. A location is a host and a path, with a scheme only if it is not https."""

    def __init__(self, folder: Path, mirror: str | None) -> None:
        if mirror and not mirror.startswith(("http://", "https://")):
            raise OptionError(f"--mirror is {mirror!r}, but must start with http:// or https://")
        self.folder, self._mirror = folder, mirror
        self._made: set[Path] = set()
        self._without_checksum: dict[Path, str] = {}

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
    def discarding_unreadable(self) -> Iterator[None]:
        """If the `with` block cannot read a file that had no checksum, delete it, so that the next run fetches it."""
        try:
            yield
        except _FetchError:
            raise
        except InputError as error:
            named = [path for path in self._without_checksum if str(path) in str(error)]
            if not (culprit := next(iter(named) if named else filter(_is_damaged, self._without_checksum), None)):
                raise
            culprit.unlink()
            url = self._url(self._without_checksum[culprit])
            raise InputError(f"{error}; deleted the copy of {url}, so run the same command again") from error

    @contextlib.contextmanager
    def _network(self, location: str) -> Iterator[None]:
        try:
            yield
        except urllib.error.HTTPError as error:
            message = f"{self._url(location)}: the server answered {error.code} {error.reason}"
            if error.code in _TRANSIENT_STATUSES:
                raise _TransientError(message, error.headers.get("Retry-After")) from error
            raise _FetchError(message) from error
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise _TransientError(
                f"{self._url(location)}: {error_reason(cause) if isinstance(cause, Exception) else cause}"
            ) from error

    def _open(self, location: str, headers: Mapping[str, str]) -> Any:
        with self._network(location):
            request = urllib.request.Request(self._url(location), headers={"User-Agent": _USER_AGENT, **headers})
            try:
                return urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS)
            except urllib.error.HTTPError as error:
                if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and headers:
                    return self._open(location, {})
                raise

    def _ended_early(self, location: str, size: int, total: int) -> _TransientError:
        return _TransientError(f"{self._url(location)}: the connection ended after {size:,} of {total:,} bytes")

    def _refuse_web_page(self, location: str, head: bytes) -> None:
        if _HTML.match(head):
            raise _TransientError(f"{self._url(location)}: the server sent an HTML page in place of the file")

    def _confirmed_size(self, location: str, size: int) -> int:
        """Ask for the size of a file that came without one, since a broken connection then looks like its end."""
        with contextlib.suppress(_FetchError), self._open(location, {"Range": f"bytes={size - 1}-"}) as response:
            if total := _Version.of(response).size:
                return int(total)
        log.warning(
            "%s: the server gives no size, so the %s bytes that came may not be all", self._url(location), f"{size:,}"
        )
        return size

    def text(self, location: str) -> str:
        def attempt() -> bytes:
            with self._open(location, {}) as response, self._network(location):
                total, content = response.length or 0, response.read(_LONGEST_TEXT)
            if len(content) < min(total, _LONGEST_TEXT):
                raise self._ended_early(location, len(content), total)
            self._refuse_web_page(location, content)
            return content

        content = _with_retries(attempt)
        return (
            decompress_and_decode(ByteSource(location, io.BytesIO(content).read))
            .read(_LONGEST_TEXT)
            .decode(errors="replace")
        )

    def last_modified(self, location: str) -> str:
        """Return the date that the server gave for a file that has been fetched."""
        with contextlib.suppress(ValueError):
            return parsedate_to_datetime(self._stored_version(Path(location).name).date).date().isoformat()
        return "unknown"

    def _version_file(self, name: str) -> Path:
        """Return the file with the `_Version` of a download, a field on each line. Release 0.2 wrote only the date."""
        return self.place(f"{name}.date")

    def _stored_version(self, name: str) -> _Version:
        path = self._version_file(name)
        return _Version(*path.read_text().split("\n")[: len(_Version._fields)]) if path.exists() else _Version()

    def file(self, location: str, md5: str | None = None, name: str | None = None) -> Path:
        """Download a file, or the rest of it, check it against `md5`, and return its path."""
        path = self.place(name or Path(location).name)
        with path.open("ab") as file:
            if not lock(file, wait=False):
                raise OutputError(f"{path}: another download is writing it")
            furthest = {self._stored_version(path.name): path.stat().st_size}

            def got_further() -> bool:
                """Fetching the same bytes again is no progress, and nor is a file that changes with every request."""
                version, size = self._stored_version(path.name), path.stat().st_size
                before = furthest.get(version, 0)
                furthest[version] = max(before, size)
                return size > before and len(furthest) <= TRIES

            _with_retries(lambda: self._download_rest(location, path, file), got_further)
        if not md5:
            self._without_checksum[path] = location
            return path
        with path.open("rb") as whole:
            if hashlib.file_digest(whole, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() != md5:
                path.unlink()
                raise _FetchError(f"{self._url(location)}: does not match its checksum, and was deleted; try again")
        return path

    def _open_rest(self, location: str, size: int, stored: _Version) -> tuple[Any, int]:
        """Return a response, and the byte of the file at which it starts. That is 0 unless the file is unchanged."""
        # The last byte is asked for again, so that the range is valid even if the file is whole.
        if size > 1 and stored.validator:
            response = self._open(location, {"Range": f"bytes={size - 1}-", "If-Range": stored.validator})
            if response.status != HTTPStatus.PARTIAL_CONTENT:
                return response, 0
            # Some servers honour Range and ignore If-Range.
            start = _content_range(response)[0]
            if (start is None or start < size) and not stored.contradicts(_Version.of(response)):
                return response, size - 1 if start is None else start
            response.close()
        return self._open(location, {}), 0

    def _download_rest(self, location: str, path: Path, file: BinaryIO) -> None:
        version = self._stored_version(path.name)
        response, start = self._open_rest(location, path.stat().st_size, version)
        with response:
            sent = _Version.of(response)
            version = version if start else sent
            total = int(version.size or sent.size or start + (response.length or 0))
            chunk = self._next_chunk(location, response)
            self._refuse_web_page(location, b"" if start else chunk)
            if chunk or not start:
                file.truncate(start)  # This comes first, so that no kill leaves old bytes under a new version.
            if not start:
                self._version_file(path.name).write_text("\n".join(version))
            log.info("fetching %s%s", location, f", from byte {start:,}" if start else "")
            with _progress_bar(path.name, start, total) as bar:
                while chunk:
                    file.write(chunk)
                    file.flush()  # The file's size tells how far the download has got.
                    bar.update(len(chunk))
                    chunk = self._next_chunk(location, response)
        size = path.stat().st_size
        if size and not total and not response.chunked:  # Chunks have a mark at their end.
            total = self._confirmed_size(location, size)
        if size < total:
            raise self._ended_early(location, size, total)

    def _next_chunk(self, location: str, response: Any) -> bytes:
        with self._network(location):
            return response.read1(_CHUNK)


def _is_damaged(path: Path) -> bool:
    """Return whether a file fails to be decompressed, which may first show as an error that names only a record."""
    with contextlib.suppress(InputError), contextlib.closing(open_source(str(path))) as source:
        while source.read(_CHUNK):
            pass
        return False
    return True


def _progress_bar(name: str, start: int, total: int) -> Any:
    from tqdm import tqdm

    hidden = None if log.isEnabledFor(logging.INFO) else True
    return tqdm(desc=name, total=total or None, initial=start, unit="B", unit_scale=True, leave=False, disable=hidden)
