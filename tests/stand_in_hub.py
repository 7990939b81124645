"""As much of the Hugging Face hub as its real client needs to read, on loopback."""

import hashlib
import json
import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

API = re.compile(r"/api/(\w+/[^/]+/[^/]+)(?:/(revision|tree|paths-info)/([^/]+)/?(.*))?")
FILE = re.compile(r"/(datasets/)?([^/]+/[^/]+)/resolve/([^/]+)/(.+)")


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.commits, self.requests = {}, []
        self.fault = lambda path: None
        """Gives the status with which a request fails, or None."""

    def publish(self, repository, files):
        """Moves main of `models/ORG/NAME` or `datasets/ORG/NAME` to a folder or a dict of bytes."""
        if not isinstance(files, dict):
            paths = [path for path in files.rglob("*") if path.is_file()] or [files]
            files = {str(path.relative_to(files)): path.read_bytes() for path in paths}
        commit = hashlib.sha1(repr((self.url, repository, files)).encode()).hexdigest()
        self.commits[repository, "main"] = self.commits[repository, commit] = commit, files
        return commit


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def send(self, status, body=b"", **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_GET(self):
        hub, url = self.server, urlsplit(self.path)
        path = unquote(url.path)
        posted = unquote(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
        hub.requests.append(path)
        if status := hub.fault(path):
            return self.send(status)
        if match := API.fullmatch(path):
            repository, verb, revision, name = match.groups()
        elif match := FILE.fullmatch(path):
            repository, verb = (match[1] or "models/") + match[2], "resolve"
            revision, name = match[3], match[4]
        if not match or (repository, revision or "main") not in hub.commits:
            return self.send(404, X_Error_Code="RepoNotFound")
        commit, files = hub.commits[repository, revision or "main"]
        if verb in (None, "revision"):
            siblings = [{"rfilename": file} for file in files]
            return self.send(200, {"id": repository, "sha": commit, "siblings": siblings})
        entries = {
            file: {"type": "file", "path": file, "size": len(data), "oid": digest(data)}
            for file, data in files.items()
        }
        for folder in filter(None, (file.rpartition("/")[0] for file in files)):
            entries[folder] = {"type": "directory", "path": folder, "size": 0, "oid": commit}
        if verb == "paths-info":
            asked = re.findall("paths=([^&]*)", posted)
            return self.send(200, [entries[file] for file in asked if file in entries])
        if verb == "tree" and (not name or name in entries.keys() - files):
            below = re.escape(name + "/" * bool(name))
            below += ".+" if "recursive=true" in url.query.lower() else "[^/]+"
            return self.send(200, [e for file, e in entries.items() if re.fullmatch(below, file)])
        if verb == "tree" or name not in files:
            return self.send(404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        data, status = files[name], 200
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            data, status = data[int(span[1]) : int(span[2] or len(data)) + 1], 206
        return self.send(status, data, X_Repo_Commit=commit, ETag=digest(files[name]))

    do_HEAD = do_POST = do_GET


def digest(data):
    return hashlib.sha1(data).hexdigest()


@contextmanager
def stand_in_hub(monkeypatch, home):
    """Points this process and its children at a new hub and an empty cache. Nothing waits."""
    import datasets
    from huggingface_hub import HfFileSystem, constants, hf_api
    from huggingface_hub.utils import _http

    from motab_train.utils import hub as client

    with Hub() as hub:
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        counted = {"HF_UPDATE_DOWNLOAD_COUNTS": 0}  # which another host would be told
        for name, value in {"HF_ENDPOINT": hub.url, "HF_HOME": home, **counted}.items():
            monkeypatch.setenv(name, str(value))
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, hub.url)
        for owner, name, value in [
            (constants, "ENDPOINT", hub.url),
            (constants, "HUGGINGFACE_CO_URL_TEMPLATE", template),
            (constants, "HF_HUB_CACHE", str(home / "hub")),
            (constants, "HF_ASSETS_CACHE", str(home / "assets")),
            (constants, "HF_HUB_OFFLINE", False),
            (hf_api.api, "endpoint", hub.url),
            (datasets.config, "HF_ENDPOINT", hub.url),
            (datasets.config, "HF_HUB_OFFLINE", False),
            (datasets.config, "HF_DATASETS_CACHE", home / "datasets"),
            (datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False),
            *((datasets.config, name, 0) for name in vars(datasets.config) if "RETRY_INT" in name),
            (datasets.config, "USE_PARQUET_EXPORT", False),  # which another host would answer
            (client, "RETRY_SECONDS", (0, 0, 0)),
            (_http, "time", SimpleNamespace(**vars(time) | {"sleep": lambda seconds: None})),
        ]:
            monkeypatch.setattr(owner, name, value)
        HfFileSystem.clear_instance_cache()
        try:
            yield hub
        finally:
            hub.shutdown()
            HfFileSystem.clear_instance_cache()
