"""As much of W&B's server as its client needs to open, continue and fill a run, on loopback."""

import base64
import gzip
import http.server
import json
import re
import threading
import time
from contextlib import suppress

KEY = "0123456789" * 4


class MockServer(http.server.ThreadingHTTPServer):
    """``runs`` has what each run was opened with, and ``history`` its rows by their line numbers.

    It refuses the ids in ``deleted`` as W&B does, and takes ``delay`` seconds over a probe or an opening.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.history, self.requests = {}, {}, []
        self.deleted, self.delay = set(), 0
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def rows(self, run):
        return [row for _, row in sorted(self.history.get(run, {}).items())]

    def answer(self, operation, variables):
        if operation == "UpsertBucket":
            return {"upsertBucket": self._upsert(variables)}
        if operation == "RunResumeStatus":
            return {"model": {"bucket": self._status(variables["name"])}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in variables["files"]]
            return {"createRunFiles": {"runID": "run", "uploadHeaders": [], "files": files}}
        if operation == "ArtifactType":
            return {"project": None}
        if operation == "CreateArtifact":
            artifact = {"id": "artifact", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        return {"viewer": {"id": "user", "entity": "lab", "username": "lab"}, "serverInfo": {"features": []}}

    def _upsert(self, variables):
        name = variables.get("name") or variables["id"]
        run = self.runs.setdefault(name, {})
        run |= {key: value for key, value in variables.items() if value is not None}
        project = {
            "id": "p",
            "name": run.get("project"),
            "entity": {"id": "e", "name": run.get("entity", "lab")},
        }
        bucket = {"id": name, "name": name, "displayName": run.get("displayName"), "project": project}
        return {"bucket": bucket | {"sweepName": run.get("sweep"), "historyLineCount": len(self.rows(name))}}

    def _status(self, name):
        if name not in self.runs:
            return None
        rows = self.rows(name)
        counts = {"historyLineCount": len(rows), "logLineCount": 0, "eventsLineCount": 0}
        tails = {"historyTail": json.dumps([json.dumps(row) for row in rows[-1:]]), "eventsTail": "[]"}
        return {
            "id": name,
            "summaryMetrics": "{}",
            "config": "{}",
            "wandbConfig": '{"t": 1}',
            **counts,
            **tails,
        }

    def stream(self, run, files):
        if chunk := files.get("wandb-history.jsonl"):
            lines = enumerate(map(json.loads, chunk["content"]), chunk["offset"])
            self.history.setdefault(run, {}).update(lines)


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(self.path)
        if base64.b64encode(f"api:{KEY}".encode()).decode() not in self.headers.get("Authorization", ""):
            return self._reply({"errors": [{"message": "user is not logged in"}]}, 401)
        content = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        if self.path.endswith("/file_stream"):
            self.server.stream(self.path.split("/")[-2], content.get("files") or {})
            return self._reply({})
        operation = re.search(r"(?:query|mutation) (\w+)", content["query"])[1]
        variables = content.get("variables") or {}
        if operation == "RunResumeStatus":
            time.sleep(self.server.delay)
        if operation == "UpsertBucket" and variables.get("name") in self.server.deleted:
            message = f"run {variables['name']} was previously created and deleted; try a new run id"
            return self._reply({"errors": [{"message": message}]}, 409)
        self._reply({"data": self.server.answer(operation, variables)})

    def do_PUT(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(self.path)
        self._reply({})

    def do_HEAD(self):
        time.sleep(self.server.delay)
        with suppress(ConnectionError):
            self.do_PUT()

    def _reply(self, content, status=200):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *arguments):
        pass
