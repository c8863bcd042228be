"""Downloads a file over HTTP, resuming after dropped connections and waiting for busy servers.

The bytes are collected in a part file beside the destination, from which a later job can continue. Other
modules import this one only when they download, because ``requests`` is slow to import.
"""

import base64
import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from http.client import responses
from pathlib import Path

import requests
import urllib3

from szdl.progress import show_progress

log = logging.getLogger(__name__)

TIMEOUT = 10.0, 30.0  # The seconds allowed for connecting, and between two packets.
# The seconds to wait after each consecutive attempt that brings no new byte.
PAUSES = 1, 2, 4, 8, 15, 30, 30
# If the server has never answered, the machine is probably offline, so the user is told sooner.
_RETRIES_WITHOUT_ANSWER = 2
_MAX_WAIT_SECONDS = 900
_TRANSIENT_STATUSES = {202, 204, 408, 425, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524}

# Sends the request with the given headers, and yields the response with its body unread.
SendRequest = Callable[[dict[str, str]], AbstractContextManager[requests.Response]]


class DownloadError(Exception):
    """A file could not be downloaded.

    Args:
        reason: A clause that says why. It must not quote a URL, which may contain a signature.
        status: The HTTP status with which the server refused, if it did.
    """

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status


class WrongContentError(DownloadError):
    """The bytes that arrived are not the file. They are discarded and requested once more."""


class ChecksumError(WrongContentError):
    """The file is complete, but does not have the published checksum."""


class _TransientError(DownloadError):
    """A failure worth retrying. ``wait`` is the delay that the server asks for, in seconds."""

    def __init__(self, reason: str, wait: float = 0) -> None:
        super().__init__(reason)
        self.wait = wait


class Downloader:
    """Downloads files from one server, with more retries once that server has answered at least once."""

    def __init__(self) -> None:
        self._has_answered = False

    def fetch(
        self, send_request: SendRequest, path: Path, finish: Callable[[Path, bool], None], *, limit: int
    ) -> None:
        """Download one file, retrying for as long as that makes progress.

        Args:
            send_request: Requests the file with some headers.
            path: The file's destination.
            finish: Turns the complete part file into ``path``, or raises ``WrongContentError``. Its second
                argument says whether the part file matched a checksum that the server sent.
            limit: The largest acceptable size, in bytes.

        Raises:
            DownloadError: If the file cannot be downloaded now. What has arrived stays in the part file.
        """
        part = path.with_name(f"{path.name}.part")
        part.parent.mkdir(parents=True, exist_ok=True)
        n_failures = 0
        most_bytes = _get_size(part)
        had_wrong_content = False
        while True:
            try:
                finish(part, self._attempt(send_request, part, limit))
                return _discard(part)
            except WrongContentError as error:
                _discard(part)
                if had_wrong_content:
                    raise
                had_wrong_content = True
                most_bytes = 0
                failure = _TransientError(str(error))
            except _TransientError as error:
                failure = error

            if _get_size(part) > most_bytes:  # The attempt made progress.
                most_bytes = _get_size(part)
                n_failures = 0
                pause = 0.1
            elif n_failures < (len(PAUSES) if self._has_answered else _RETRIES_WITHOUT_ANSWER):
                pause = PAUSES[n_failures]
                n_failures += 1
            else:
                raise DownloadError(f"{failure}, {n_failures + 1} times in a row")
            pause = max(pause, failure.wait)
            if pause >= 1:
                log.info("Downloading %s failed because %s. Retrying in %.0f s.", path.name, failure, pause)
            time.sleep(pause)

    def _attempt(self, send_request: SendRequest, part: Path, limit: int) -> bool:
        """Request the rest of the file once. Return whether it matches a checksum that the server sent."""
        headers = {"Accept-Encoding": "identity"}  # With compression, a range would count other bytes.
        n_received = _get_size(part)
        if n_received:
            headers["Range"] = f"bytes={n_received}-"
            if _get_size(_get_tag_file(part)):
                headers["If-Range"] = _get_tag_file(part).read_text("ascii", "ignore")
        try:
            with send_request(headers) as response:
                self._has_answered = True
                if n_received and response.status_code == 416:  # The range starts beyond the last byte.
                    if response.headers.get("Content-Range") == f"bytes */{n_received}":
                        return False
                    raise WrongContentError("the server's file is shorter than what has already arrived")
                _require_success(response)
                _receive(response, part, limit)
                return _verify_server_checksum(response, part)
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise _translate_error(error) from error


def _get_tag_file(part: Path) -> Path:
    """Return the file that stores the ETag or modification date of a partial download.

    It is sent when the download resumes, so that two versions of the file are never joined.
    """
    return part.with_name(f"{part.name}.tag")


def _discard(part: Path) -> None:
    """Delete a partial download and the file with its ETag."""
    part.unlink(missing_ok=True)
    _get_tag_file(part).unlink(missing_ok=True)


def _get_size(path: Path) -> int:
    """Return a file's size in bytes, or 0 if it does not exist."""
    return path.stat().st_size if path.exists() else 0


def _translate_error(error: Exception) -> DownloadError:
    """Convert an error of requests or urllib3 to a ``DownloadError`` that does not reveal the URL."""
    if isinstance(error, requests.Timeout | urllib3.exceptions.TimeoutError):
        return _TransientError("the server did not answer in time")
    if "CERTIFICATE_VERIFY_FAILED" in str(error):  # OpenSSL's code, which requests passes on as text only.
        return DownloadError(
            "the server's certificate is not trusted; behind a proxy, set REQUESTS_CA_BUNDLE"
        )
    if isinstance(error, ValueError | requests.TooManyRedirects):
        return DownloadError(f"the request is not valid ({type(error).__name__})")
    if isinstance(error, requests.ConnectionError):
        return _TransientError("there is no connection to the server")
    return _TransientError("the connection was lost")


def _require_success(response: requests.Response) -> None:
    """Raise unless the status says that the body is the file, or a range of it."""
    status = response.status_code
    if status in (200, 206):
        return
    reason = f"the server answered {status} {responses.get(status, '')}".strip()
    try:
        wait = urllib3.Retry().parse_retry_after(response.headers["Retry-After"])
    except (KeyError, urllib3.exceptions.InvalidHeader):
        wait = None
    if wait is not None and wait > _MAX_WAIT_SECONDS:
        raise DownloadError(f"{reason} and asks for a pause of {wait / 60:.0f} minutes")
    # GitHub answers too many requests with 403 and Retry-After.
    if status in _TRANSIENT_STATUSES or wait is not None:
        raise _TransientError(reason, wait or 0)
    raise DownloadError(reason, status)


def _parse_range(response: requests.Response, n_received: int) -> tuple[int, int | None]:
    """Return the offset in the file at which the body starts, and the file's size if the server states it."""
    if response.status_code == 200:
        length = response.headers.get("Content-Length", "")
        is_uncompressed = response.headers.get("Content-Encoding", "identity") == "identity"
        return 0, int(length) if length.isdecimal() and is_uncompressed else None
    match = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
    if not match or int(match[1]) > n_received:
        raise WrongContentError("the server sent a different part of the file than was requested")
    return int(match[1]), int(match[2]) if match[2] != "*" else None


def _receive(response: requests.Response, part: Path, limit: int) -> None:
    """Write the response's body to its position in the part file."""
    position, total = _parse_range(response, _get_size(part))
    too_large = WrongContentError("the response is far larger than the file")
    if total and total > limit:
        raise too_large
    # read1 returns whatever has arrived, so a dropped connection loses nothing.
    block = response.raw.read1(2**20, decode_content=True)
    if not block:
        raise _TransientError("the response was empty")
    if response.status_code == 200 and block.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise _TransientError("the response was a web page, not the file")
    with part.open("ab") as handle, show_progress(f"Downloading {part.stem}", total) as advance:
        handle.truncate(position)
        if not position:
            tag = response.headers.get("ETag", "W/")
            if tag.startswith("W/"):  # If-Range does not accept a weak ETag.
                tag = response.headers.get("Last-Modified", "")
            _get_tag_file(part).write_text(tag, encoding="utf-8")
        advance(position)
        while block:
            position += handle.write(block)
            if position > limit:
                raise too_large
            advance(len(block))
            block = response.raw.read1(2**20, decode_content=True)
        handle.flush()
        os.fsync(handle.fileno())
    if total and position < total:
        raise _TransientError("the connection was lost")


def _verify_server_checksum(response: requests.Response, part: Path) -> bool:
    """Compare a download with the MD5 checksum that Kaggle's storage server sends in its headers.

    Return True if it matches and False if there is no checksum. Raise ``WrongContentError`` on a mismatch.
    """
    expected = re.search(r"md5=([\w+/=]+)", response.headers.get("x-goog-hash", ""))
    if not expected or response.headers.get("x-goog-stored-content-encoding", "identity") != "identity":
        return False
    with part.open("rb") as handle:
        actual = hashlib.file_digest(handle, lambda: hashlib.md5(usedforsecurity=False)).digest()
    if base64.b64encode(actual).decode() != expected[1]:
        raise WrongContentError("it does not have the checksum that the server states")
    return True
