"""One file over HTTP, through dropped connections and busy servers, into a part file that continues."""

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

from szdl.progress import bar

log = logging.getLogger(__name__)

TIMEOUT = 10.0, 30.0  # Seconds to connect, and between two packets.
# Seconds between attempts that bring no new byte. A machine without a network is told after the first two.
PAUSES = 1, 2, 4, 8, 15, 30, 30
_LONGEST_WAIT = 900
_TRY_LATER = {202, 204, 408, 425, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524}

# Sends the request with these headers, and yields the reply with its body unread.
Ask = Callable[[dict[str, str]], AbstractContextManager[requests.Response]]


class Failed(Exception):
    """Why there is no file, as a clause. It never quotes an address, which may hold a signature."""

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status


class WrongReply(Failed):
    """Bytes that are not the file. They are dropped and asked for once more."""


class _Setback(Failed):
    def __init__(self, reason: str, wait: float = 0) -> None:
        super().__init__(reason)
        self.wait = wait


def part_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")


def discard_part(path: Path) -> None:
    for leftover in (part_of(path), _tag_of(part_of(path))):
        leftover.unlink(missing_ok=True)


def _tag_of(part: Path) -> Path:
    """Holds the server's name for the version that the part is of, so that two versions never mix."""
    return part.with_name(f"{part.name}.tag")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


class Transfers:
    """Downloads from one server. Once it has answered, an outage is waited out."""

    def __init__(self) -> None:
        self._has_answered = False

    def fetch(self, ask: Ask, path: Path, finish: Callable[[Path, bool], None], *, limit: int) -> None:
        """Fill the part file of ``path`` with at most ``limit`` bytes, and hand it to ``finish``.

        That makes ``path`` of it, or raises ``WrongReply``. It is told whether the server's checksum matched.
        """
        part = part_of(path)
        part.parent.mkdir(parents=True, exist_ok=True)
        failures, furthest, was_wrong = 0, _size(part), False
        while True:
            try:
                finish(part, self._attempt(ask, part, limit))
                return discard_part(path)
            except WrongReply as wrong:
                discard_part(path)
                if was_wrong:
                    raise
                setback, furthest, was_wrong = _Setback(str(wrong)), 0, True
            except _Setback as caught:
                setback = caught
            if _size(part) > furthest:
                failures, furthest, pause = 0, _size(part), 0.1
            elif failures < (len(PAUSES) if self._has_answered else 2):
                failures, pause = failures + 1, PAUSES[failures]
            else:
                raise Failed(f"{setback}, {failures + 1} times in a row")
            pause = max(pause, setback.wait)
            if pause >= 1:
                log.info("%s: %s; trying again in %.0f s.", path.name, setback, pause)
            time.sleep(pause)

    def _attempt(self, ask: Ask, part: Path, limit: int) -> bool:
        headers = {"Accept-Encoding": "identity"}  # A range counts bytes as they are sent.
        if have := _size(part):
            headers["Range"] = f"bytes={have}-"
            if _size(_tag_of(part)):
                headers["If-Range"] = _tag_of(part).read_text("ascii", "ignore")
        try:
            with ask(headers) as reply:
                self._has_answered = True
                if have and reply.status_code == 416:
                    if reply.headers.get("Content-Range") == f"bytes */{have}":
                        return False
                    raise WrongReply("the server has less of it than has arrived")
                _require_success(reply)
                _receive(reply, part, limit)
                return _matches_checksum(reply, part)
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise _trouble(error) from error


def _trouble(error: Exception) -> Failed:
    if isinstance(error, requests.Timeout | urllib3.exceptions.TimeoutError):
        return _Setback("the server did not answer in time")
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return Failed("the server's certificate is not trusted; behind a proxy, set REQUESTS_CA_BUNDLE")
    if isinstance(error, ValueError | requests.TooManyRedirects):
        return Failed(f"the request is not valid: {type(error).__name__}")
    if isinstance(error, requests.ConnectionError):
        return _Setback("there is no connection to the server")
    return _Setback("the connection was lost")


def _require_success(reply: requests.Response) -> None:
    status = reply.status_code
    if status in (200, 206):
        return
    reason = f"the server answered {status} {responses.get(status, '')}".strip()
    try:
        wait = urllib3.Retry().parse_retry_after(reply.headers["Retry-After"])
    except (KeyError, urllib3.exceptions.InvalidHeader):
        wait = None
    if wait is not None and wait > _LONGEST_WAIT:
        raise Failed(f"{reason} and asks for a pause of {wait / 60:.0f} minutes")
    if status in _TRY_LATER or wait is not None:  # GitHub answers too many requests with 403 and a pause.
        raise _Setback(reason, wait or 0)
    raise Failed(reason, status)


def _extent(reply: requests.Response, have: int) -> tuple[int, int | None]:
    """Where in the file the reply starts, and the file's size if the server tells it."""
    if reply.status_code == 200:
        length = reply.headers.get("Content-Length", "")
        is_plain = reply.headers.get("Content-Encoding", "identity") == "identity"
        return 0, int(length) if length.isdecimal() and is_plain else None
    span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", reply.headers.get("Content-Range", ""))
    if not span or int(span[1]) > have:
        raise WrongReply("the server sent another part of it than was asked for")
    return int(span[1]), int(span[2]) if span[2] != "*" else None


def _receive(reply: requests.Response, part: Path, limit: int) -> None:
    start, total = _extent(reply, _size(part))
    too_large = WrongReply("the reply is far larger than the file")
    if total and total > limit:
        raise too_large
    # read1 hands on whatever has come, so that a dropped connection loses nothing.
    block = reply.raw.read1(2**20, decode_content=True)
    if not block:
        raise _Setback("the reply was empty")
    if reply.status_code == 200 and block.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise _Setback("the reply was a web page, not the file")
    with part.open("ab") as handle, bar(f"Downloading {part.stem}", total) as advance:
        handle.truncate(start)
        if not start:
            tag = reply.headers.get("ETag", "W/")
            known_by = reply.headers.get("Last-Modified", "") if tag.startswith("W/") else tag
            _tag_of(part).write_text(known_by, encoding="utf-8")
        advance(start)
        while block:
            start += handle.write(block)
            if start > limit:
                raise too_large
            advance(len(block))
            block = reply.raw.read1(2**20, decode_content=True)
        handle.flush()
        os.fsync(handle.fileno())
    if total and start < total:
        raise _Setback("the connection was lost")


def _matches_checksum(reply: requests.Response, part: Path) -> bool:
    """Google's storage, which serves Kaggle's files, states the MD5 of the whole file. False without one."""
    stated = re.search(r"md5=([\w+/=]+)", reply.headers.get("x-goog-hash", ""))
    if not stated or reply.headers.get("x-goog-stored-content-encoding", "identity") != "identity":
        return False
    with part.open("rb") as handle:
        actual = hashlib.file_digest(handle, lambda: hashlib.md5(usedforsecurity=False)).digest()
    if base64.b64encode(actual).decode() != stated[1]:
        raise WrongReply("it does not have the checksum that the server states")
    return True
