"""A stand-in for wandb's server, on loopback."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class MockServer(ThreadingHTTPServer):
    """It answers until it has ``seen`` the text ``last_request``, and then with errors."""

    def __init__(self, last_request=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.seen, self.last_request = (
            f"http://127.0.0.1:{self.server_port}",
            "",
            last_request,
        )
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A client that gives up closes its connection."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        text = (gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).decode(errors="replace")
        server = self.server
        is_down = server.last_request is not None and server.last_request in server.seen
        server.seen += "" if is_down else text
        answer = json.dumps({"data": _data(text)} if "graphql" in self.path else {}).encode()
        self.send_response(503 if is_down else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_PUT = do_POST

    def log_message(self, *_):
        pass


def _data(text):
    request = json.loads(text or "{}")
    query, name = request.get("query", ""), (request.get("variables") or {}).get("name")
    project = {"id": "p", "name": "qornn", "entity": {"id": "e", "name": "lab"}}
    if "upsertBucket" in query:
        bucket = {"id": "b", "name": name, "displayName": name, "config": "{}", "project": project}
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}
    if "createRunFiles" in query:
        return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
    viewer = {"id": "u", "entity": "lab", "username": "lab", "flags": "{}", "teams": {"edges": []}}
    return {"viewer": viewer, "serverInfo": {"features": []}}
