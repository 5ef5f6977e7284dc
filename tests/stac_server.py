"""A small STAC API and file server on loopback: `python stac_server.py FOLDER` prints its port.

It runs in a process of its own, because GDAL may hold the interpreter's lock while it waits.
`rules.json` in the folder is read at each request, and every request is added to `requests.log`:

    method   the only one that the search takes
    busy     how many times each address answers 503 before it works
    token    the query without which a raster is forbidden
    loop     the next page is always the first
"""

import json
import re
import sys
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

ITEMS_PER_PAGE = 2
REQUEST_COUNTS = Counter()


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        address = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = json.loads(body) if body else dict(parse_qsl(address.query))
        _, case, *route = address.path.split("/")
        self.folder = Path(sys.argv[1]) / case
        self.base = f"http://{self.headers['Host']}/{case}"
        self.rules = json.loads((self.folder / "rules.json").read_text())
        with (self.folder / "requests.log").open("a") as log:
            print(json.dumps({"path": "/".join(route), "query": query}), file=log)
        key = self.command, self.path, body, self.headers.get("Range")
        REQUEST_COUNTS[key] += 1
        file = self.folder.joinpath(*route)
        if REQUEST_COUNTS[key] <= self.rules.get("busy", 0):
            self.send(503)
        elif route == ["api"]:
            link = {"rel": "search", "href": f"{self.base}/search", "method": self.rules["method"]}
            self.send(200, json.dumps({"type": "Catalog", "id": "test", "links": [link]}).encode())
        elif route == ["search"] and self.command == self.rules["method"]:
            self.send(200, json.dumps(self.search(query)).encode())
        elif file.suffix == ".tif" and query.get("token") != self.rules.get("token"):
            self.send(403)
        elif ".." not in route and file.is_file():
            self.send_file(file.read_bytes())
        else:
            self.send(404)

    do_GET = do_HEAD = do_POST = answer

    def search(self, query):
        def listed(key):
            return query[key].split(",") if isinstance(query[key], str) else query[key]

        west, south, east, north = map(float, listed("bbox"))
        first, last = query.get("datetime", "../..").split("/")
        items = []
        for path in sorted(self.folder.glob("*/S2*.json")):
            item = json.loads(path.read_text())
            box = item["bbox"]
            time = item["properties"]["datetime"]
            for asset in item["assets"].values():
                asset["href"] = f"{self.base}/{path.parent.name}/{Path(asset['href']).name}"
            near = box[0] <= east and box[2] >= west and box[1] <= north and box[3] >= south
            timely = first <= time and (last == ".." or time <= last)
            if near and timely and item["collection"] in listed("collections"):
                items.append(item)
        start = 0 if self.rules.get("loop") else int(query.get("start", 0))
        following = query | {"start": start + ITEMS_PER_PAGE}
        link = {"rel": "next", "href": f"{self.base}/search", "method": self.command}
        if self.command == "POST":
            link["body"] = following
        else:
            link["href"] += f"?{urlencode(following)}"
        links = [link] if start + ITEMS_PER_PAGE < len(items) else []
        return {
            "type": "FeatureCollection",
            "features": items[start:][:ITEMS_PER_PAGE],
            "links": links,
        }

    def send_file(self, content):
        if byte_range := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            start = int(byte_range[1])
            end = min(int(byte_range[2]), len(content) - 1)
            span = {"Content-Range": f"bytes {start}-{end}/{len(content)}"}
            self.send(206, content[start : end + 1], span)
        else:
            self.send(200, content, {"Accept-Ranges": "bytes"})

    def send(self, status, content=b"", headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 64
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
