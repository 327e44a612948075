"""Fetch files over HTTP, going on from where an earlier try ended."""

import contextlib
import hashlib
import http.client
import io
import logging
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path
from typing import Any

from kinseek.errors import InputError, OptionError, reason
from kinseek.io.sources import ByteSource, decoded
from kinseek.report import log

TRIES, TIMEOUT_SECONDS = 5, 60
_CHUNK, _LONGEST_TEXT = 1 << 20, 1 << 24


class _Broken(InputError):
    """The connection failed, which another try may mend."""


class Fetcher:
    """A location is a host and a path."""

    def __init__(self, folder: Path, mirror: str | None) -> None:
        if mirror and not mirror.startswith(("http://", "https://")):
            raise OptionError(f"--mirror is {mirror!r}, but must start with http:// or https://")
        self.folder, self._prefix = folder, f"{mirror.rstrip('/')}/" if mirror else "https://"
        self._made: set[Path] = set()

    def place(self, name: str) -> Path:
        """For a file that `clean` removes."""
        self.folder.mkdir(exist_ok=True)
        self._made.add(self.folder / name)
        return self.folder / name

    def clean(self) -> None:
        for path in self._made:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It holds something else.
            self.folder.rmdir()

    @contextlib.contextmanager
    def _network(self, location: str) -> Iterator[None]:
        try:
            yield
        except urllib.error.HTTPError as error:
            raise InputError(f"{self._prefix}{location}: the server answered {error.code} {error.reason}") from error
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise _Broken(
                f"{self._prefix}{location}: {reason(cause) if isinstance(cause, Exception) else cause}"
            ) from error

    def _open(self, location: str, headers: Mapping[str, str]) -> Any:
        with self._network(location):
            try:
                return urllib.request.urlopen(
                    urllib.request.Request(self._prefix + location, headers=dict(headers)), timeout=TIMEOUT_SECONDS
                )
            except urllib.error.HTTPError as error:
                if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and headers:
                    return self._open(location, {})
                raise

    def text(self, location: str) -> str:
        with self._open(location, {}) as response, self._network(location):
            content = response.read(_LONGEST_TEXT)
        return decoded(ByteSource(location, io.BytesIO(content).read)).read(_LONGEST_TEXT).decode(errors="replace")

    def last_modified(self, location: str) -> str:
        """Of a fetched file."""
        with contextlib.suppress(ValueError):
            return parsedate_to_datetime(self._stamp(location).read_text()).date().isoformat()
        return "unknown"

    def _stamp(self, location: str) -> Path:
        """Holds the date of the file on the server, so that parts of two releases are never joined."""
        return self.place(f"{Path(location).name}.date")

    def file(self, location: str, md5: str | None = None) -> Path:
        path = self.place(Path(location).name)
        for tries_left in reversed(range(TRIES)):
            try:
                self._complete(location, path)
                break
            except _Broken as error:
                if not tries_left:
                    raise InputError(f"{error}; run the same command again to go on") from error
                log.warning("%s; trying again", error)
        with path.open("rb") as file:
            if md5 and hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() != md5:
                path.unlink()
                raise InputError(f"{self._prefix}{location}: does not match its checksum, and was deleted; try again")
        return path

    def _complete(self, location: str, path: Path) -> None:
        from tqdm import tqdm

        stamp = self._stamp(location)
        date = stamp.read_text() if stamp.exists() and path.exists() else ""
        # The last byte is asked for again, so that the range is valid even if the file is whole.
        start = max(0, path.stat().st_size - 1) if date else 0
        with (
            self._open(location, {"Range": f"bytes={start}-", "If-Range": date} if start else {}) as response,
            path.open("ab") as file,
        ):
            start *= response.status == HTTPStatus.PARTIAL_CONTENT
            file.truncate(start)
            stamp.write_text(response.headers.get("Last-Modified", date if start else ""))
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
            raise _Broken(
                f"{self._prefix}{location}: the connection ended after {path.stat().st_size:,} of {total:,} bytes"
            )
