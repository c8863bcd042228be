"""A mock file server on loopback, which also imitates Kaggle's API."""

import base64
import hashlib
import http.server
import io
import json
import threading
import zipfile
from collections import defaultdict
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import polars as pl

ERP_CHANNELS = ["Fz", "FCz", "Cz", "FC3", "FC4", "C3", "C4", "CP3", "CP4"]


class FileServer(http.server.ThreadingHTTPServer):
    """Serves ``files``, by path, with ranges and checksums.

    ``mishaps[name]`` lists what the next requests for the file of that name meet: a function of the handler,
    such as ``drop`` or ``reply(202)``. ``api_mishaps`` is the same for Kaggle's API.
    """

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.mishaps, self.api_mishaps = {}, defaultdict(list), defaultdict(list)
        self.calls, self.gets, self.sent, self.closing = [], [], 0, threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def publish_kaggle(self, root, zipped=()):
        """The files of ``write_kaggle``. Kaggle sends large ones as a zip."""
        for path in filter(Path.is_file, root.rglob("*.csv")):
            name = f"{path.name}/{path.name}" if path.stem.isdigit() else path.name
            content = zip_of({path.name: path.read_bytes()}) if path.name in zipped else path.read_bytes()
            self.files[f"/{path.relative_to(root).parts[0]}/{name}"] = content


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.calls.append({**call, "login": self.headers["Authorization"]})
        if self.path.endswith("AttachDatasourceUsingJwtRequest"):
            attached = {"wasSuccessful": True, "result": {"mountSlug": call["datasetRef"]["DatasetSlug"]}}
            return self.answer(200, json.dumps(attached).encode())
        address = f"{self.server.url}/{call['datasetSlug']}/{call['fileName']}?Signature=made-up-signature"
        mishaps = self.server.api_mishaps[call["fileName"].rpartition("/")[2]]
        (mishaps.pop(0) if mishaps else reply(302, Location=address))(self)

    def do_GET(self):
        self.name = unquote(urlsplit(self.path).path)
        self.server.gets.append((self.name, self.headers["Range"]))
        mishaps = self.server.mishaps[self.name.rpartition("/")[2]]
        (mishaps.pop(0) if mishaps else _Handler.serve)(self)

    def serve(self, share=1.0, ranges=True):
        if self.name not in self.server.files:
            return self.answer(404)
        content = self.server.files[self.name]
        md5 = base64.b64encode(hashlib.md5(content).digest()).decode()
        headers = {"ETag": f'"{md5}"', "x-goog-hash": f"crc32c=AAAAAA==,md5={md5}"}
        if not (ranges and self.headers["Range"] and self.headers["If-Range"] in (None, headers["ETag"])):
            return self.answer(200, content, headers, share)
        start, size = int(self.headers["Range"].removeprefix("bytes=").rstrip("-")), len(content)
        if start >= size:
            return self.answer(416, headers={"Content-Range": f"bytes */{size}"})
        self.answer(
            206, content[start:], {**headers, "Content-Range": f"bytes {start}-{size - 1}/{size}"}, share
        )

    def answer(self, status, body=b"", headers=None, share=1.0):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.server.sent += int(len(body) * share)
        self.wfile.write(body[: int(len(body) * share)])


def reply(status, body=b"", **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return lambda handler: handler.answer(status, body, named)


def drop(handler):
    """Half of what was asked for, and then the connection closes."""
    handler.serve(0.5)


def hang_up(handler):
    pass


def stall(handler):
    handler.server.closing.wait()


def zip_of(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def erp_average(subject, condition):
    """``(time, channel)``, with a spike at the tone and an offset that tells which average it is."""
    noise = np.random.default_rng([subject, condition]).normal(0, 1, (3072, 9)).round(3)
    noise[1536] = 50
    return noise + subject + 100 * condition + np.arange(9) / 8


def write_averages(path, subjects):
    """``ERPdata.csv``, with its blocks out of order."""
    times = ((np.arange(3072) - 1536) / 1.024).round(4)
    blocks = [
        np.column_stack([np.tile([subject, condition], (3072, 1)), erp_average(subject, condition), times])
        for condition in (3, 1, 2)
        for subject in subjects
    ]
    table = pl.DataFrame(np.vstack(blocks), schema=["subject", "condition", *ERP_CHANNELS, "time_ms"])
    table.with_columns(pl.nth(0, 1).cast(int)).write_csv(path, float_precision=4)
    return path
