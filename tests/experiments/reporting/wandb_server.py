"""A loopback stand-in for the few W&B endpoints that starting a run and saving a view use."""

import gzip
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import wandb

KEY = "0" * 40


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.stalls:
            self.server.closing.wait(60)
            return
        reply = {}
        if self.path.endswith(("graphql", "file_stream")):
            body = json.loads(gzip.decompress(raw) if self.headers.get("Content-Encoding") == "gzip" else raw)
            self.server.requests.append(body)
            if "query" in body:
                reply = self._answer(body["query"], body.get("variables") or {})
        data = json.dumps(reply).encode()
        self.send_response(403 if "errors" in reply else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def _answer(self, query, variables):
        if self.server.refuses and self.server.refuses in query:
            return {"errors": [{"message": "permission denied"}]}
        if "upsertView" in query:
            return {"data": {"upsertView": {"view": {"id": "1", "name": variables["name"]}, "inserted": True}}}
        if "upsertBucket" in query:
            project = {"id": "1", "name": "study", "entity": {"id": "1", "name": "ada"}}
            bucket = {"id": "1", "name": variables.get("name"), "project": project}
            return {"data": {"upsertBucket": {"bucket": bucket, "inserted": True}}}
        if "RunResumeStatus" in query:
            return {"data": {"model": {"id": "1", "name": "study", "bucket": None}}}
        if "createRunFiles" in query:
            return {"data": {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}}
        if "viewer" in query:
            viewer = {"id": "1", "entity": "ada", "username": "ada", "name": "Ada", "email": "ada@example.org"}
            return {"data": {"viewer": viewer | {"flags": "{}", "admin": False, "teams": {"edges": []}}}}
        return {"data": {}}

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    """Set `stalls` to answer nothing, or `refuses` to the name of an operation to deny it."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.stalls, self.refuses, self.closing = [], False, None, threading.Event()

    def variables(self, operation):
        return [body["variables"] for body in self.requests if operation in body.get("query", "")]

    def history(self):
        chunks = (body.get("files", {}).get("wandb-history.jsonl", {}) for body in self.requests)
        return [json.loads(line) for chunk in chunks for line in chunk.get("content", [])]


@contextmanager
def isolated_wandb(home):
    """Points W&B at a new server, with no key, no WANDB_MODE and all of its files under `home`."""
    server = Server()
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("MODE", "API_KEY", "IDENTITY_TOKEN_FILE", "ENTITY", "PROJECT"):
            patch.delenv(f"WANDB_{name}", raising=False)
        for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_DIR", "NETRC"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_BASE_URL", server.url)
        # System metrics and machine details are not under test, and collecting them probes the host.
        for name in ("WANDB_X_DISABLE_STATS", "WANDB_X_DISABLE_META", "WANDB_X_DISABLE_MACHINE_INFO"):
            patch.setenv(name, "true")
        wandb.teardown()
        try:
            yield server
        finally:
            server.closing.set()
            wandb.teardown()
            server.shutdown()
            server.server_close()
