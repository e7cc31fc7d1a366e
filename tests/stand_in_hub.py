"""A Hub on loopback: the endpoints, status codes and headers that huggingface-hub's client uses and looks for."""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from posixpath import dirname
from urllib.parse import parse_qs, unquote, urlparse

import yaml

WRITE_TOKEN, READ_TOKEN = "hf_stand_in_writer", "hf_stand_in_reader"


@dataclass
class Repo:
    private: bool = False
    gated: bool = False
    commits: dict = field(default_factory=dict)
    head: str = ""

    def commit(self, files):
        self.head = hashlib.sha1(repr((self.head, sorted(files.items()))).encode()).hexdigest()
        self.commits[self.head] = files
        return self.head

    @property
    def files(self):
        return self.commits[self.head]


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.large_files, self.downloads, self.refuse_commits = {}, {}, [], False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def add(self, repo_id, folder=None, **settings):
        paths = [path for path in folder.rglob("*") if path.is_file()] if folder else []
        repo = self.repos[repo_id] = Repo(**settings)
        repo.commit({path.relative_to(folder).as_posix(): path.read_bytes() for path in paths})
        return repo


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, content=None, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content or {}).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def route(self):
        hub, path = self.server, unquote(urlparse(self.path).path)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        if path == "/api/validate-yaml":
            metadata = yaml.safe_load(json.loads(self.body)["content"].split("---\n")[1])
            if isinstance(metadata, dict) and metadata.get("license") != "unheard-of":
                return self.reply()
            return self.reply({"errors": [{"message": '"license" must be one of the known ones'}]}, 400)
        if path == "/api/repos/create":
            return self.create(json.loads(self.body))
        if path.startswith("/large-files/"):
            hub.large_files[hashlib.sha256(self.body).hexdigest()] = self.body
            return self.reply()

        match = re.fullmatch(
            r"(?:/api/models|/api/datasets|/datasets)?/([^/]+/[^/]+?)(?:\.git)?(?:/([^/]+)(?:/([^/]+))?(?:/(.*))?)?",
            path,
        )
        repo_id, action, revision, name = match.groups() if match else [None] * 4
        repo = hub.repos.get(repo_id)
        if repo is None or (repo.private and self.token not in (WRITE_TOKEN, READ_TOKEN)):
            return self.reply(status=404 if self.token else 401, X_Error_Code="RepoNotFound")
        if action in ("auth-check", "preupload", "info", "commit"):
            is_request = self.token == READ_TOKEN and (action == "info" or "create_pr=" in self.path)
            return self.write(repo_id, action) if self.token == WRITE_TOKEN or is_request else self.reply(status=403)
        commit = repo.head if revision in (None, "main") else revision
        if commit not in repo.commits:
            return self.reply(status=404, X_Error_Code="RevisionNotFound")
        return self.read(repo_id, action, commit, name)

    do_GET = do_HEAD = do_POST = do_PUT = route

    def create(self, request):
        repo_id = f"{request['organization'] or 'me'}/{request['name']}"
        if self.token != WRITE_TOKEN:
            return self.reply(status=403 if self.token else 401)
        existed = repo_id in self.server.repos
        if not existed:
            self.server.add(repo_id, private=request.get("visibility") == "private" or bool(request.get("private")))
        return self.reply({"url": f"{self.server.url}/{repo_id}"}, 409 if existed else 200)

    def read(self, repo_id, action, commit, name):
        repo = self.server.repos[repo_id]
        files = repo.commits[commit]
        if action in ("tree", "paths-info"):
            entries = [
                {"path": k, "size": len(v), "oid": hashlib.sha1(v).hexdigest(), "type": "file"}
                for k, v in files.items()
            ]
            entries += [{"path": k, "oid": "", "type": "directory"} for k in {dirname(k) for k in files} - {""}]
            if action == "paths-info":
                entries = [each for each in entries if each["path"] in parse_qs(self.body.decode())["paths"]]
            elif "recursive=true" not in self.path.lower():
                entries = [each for each in entries if dirname(each["path"]) == (name or "")]
            return self.reply(json.dumps([each for each in entries if each["path"].startswith(name or "")]).encode())
        if action != "resolve":
            siblings = [{"rfilename": name} for name in files]
            return self.reply({"id": repo_id, "sha": commit, "private": repo.private, "siblings": siblings, "tags": []})
        if repo.gated:
            return self.reply(status=403, X_Error_Code="GatedRepo")
        if name not in files:
            return self.reply(status=404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        self.server.downloads.append(f"{repo_id}/{name}")
        if part := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            return self.reply(files[name][int(part[1]) : int(part[2]) + 1], 206)
        return self.reply(files[name], X_Repo_Commit=commit, ETag=f'"{hashlib.sha1(files[name]).hexdigest()}"')

    def write(self, repo_id, action):
        hub = self.server
        if action == "auth-check":
            return self.reply()
        if action == "preupload":
            paths = [file["path"] for file in json.loads(self.body)["files"]]
            modes = {path: "lfs" if path.endswith(".safetensors") else "regular" for path in paths}
            return self.reply(
                {"files": [{"path": k, "uploadMode": v, "shouldIgnore": False} for k, v in modes.items()]}
            )
        if action == "info":
            upload = {"actions": {"upload": {"href": f"{hub.url}/large-files/"}}}
            return self.reply({"objects": [each | upload for each in json.loads(self.body)["objects"]]})
        if hub.refuse_commits:
            return self.reply({"error": "Storage quota exceeded"}, 403, Content_Type="application/json")
        if "create_pr=" in self.path:
            request = f"{hub.url}/{repo_id}/discussions/1"
            return self.reply(
                {"commitUrl": f"{hub.url}/{repo_id}/commit/0", "commitOid": "0", "pullRequestUrl": request}
            )
        files = dict(hub.repos[repo_id].files)
        for line in map(json.loads, self.body.splitlines()):
            match line:
                case {"key": "file", "value": value}:
                    files[value["path"]] = base64.b64decode(value["content"])
                case {"key": "lfsFile", "value": value}:
                    files[value["path"]] = hub.large_files[value["oid"]]
                case {"key": "deletedFile", "value": value}:
                    del files[value["path"]]
        commit = hub.repos[repo_id].commit(files)
        return self.reply({"commitUrl": f"{hub.url}/{repo_id}/commit/{commit}", "commitOid": commit})
