"""Enough of W&B's server, on loopback, for the real client to start, fill and end a run."""

import gzip
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.received = []  # each request's path and body
        self.runs = []  # the variables of each request that made or changed a run
        self.deleted = set()  # ids of runs
        self.cut_off = False  # whether it hangs up on every request
        self.refuses_key = False

    def streamed(self, id=""):
        return [json.loads(b) for path, b in self.received if path.endswith(f"{id}/file_stream")]

    def gaps(self, id=""):
        """`sync/gap` in each row that was sent, to one run or to any."""
        files = (part.get("files", {}).get("wandb-history.jsonl", {}) for part in self.streamed(id))
        return [json.loads(row)["sync/gap"] for file in files for row in file.get("content", [])]

    def answer(self, query, variables):
        if self.refuses_key:
            return 401, {"errors": [{"message": "user is not logged in"}]}
        if "mutation UpsertBucket" in query:
            name = variables["name"]
            if name in self.deleted:
                message = f"run {name} was previously created and deleted; try a new run id"
                return 409, {"errors": [{"message": message}]}
            self.runs.append(variables)
            project = {"id": "p", "name": "motab-train", "entity": {"id": "e", "name": "me"}}
            bucket = {"id": "b", "name": name, "project": project}
            return 200, {"data": {"upsertBucket": {"bucket": bucket, "inserted": True}}}
        if "mutation CreateRunFiles" in query:
            files = [
                {"name": name, "uploadUrl": f"{self.url}/{name}"} for name in variables["files"]
            ]
            return 200, {"data": {"createRunFiles": {"uploadHeaders": [], "files": files}}}
        return 200, {"data": {"viewer": {"id": "u", "entity": "me", "username": "me"}}}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.cut_off:
            return
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        self.server.received.append((self.path, body))
        status, reply = 200, {}
        if self.path == "/graphql":
            request = json.loads(body)
            status, reply = self.server.answer(request["query"], request.get("variables"))
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_PUT = do_GET = do_POST

    def log_message(self, *_):
        pass
