"""Crawls a site: a queue carries what each page links to, and a dict lets one call claim each page.

scaler run examples/apps/crawler.py            # a site that it serves itself
scaler run examples/apps/crawler.py --url URL
"""

import http.server
import re
import threading
import urllib.parse
import urllib.request

import scaler

app = scaler.App("crawler")


@app.function(cpu=0.25)
@scaler.concurrent(max_inputs=8)
def visit(url: str, site: str, claimed: scaler.Dict, found: scaler.Queue) -> None:
    """Puts one item, whatever happens: the new pages that this one links to."""
    new = []
    try:
        with urllib.request.urlopen(url, timeout=10) as response:
            targets = re.findall(r'href="([^"#]+)', response.read().decode(errors="replace"))
        links = {urllib.parse.urljoin(url, target) for target in targets}
        new = [link for link in links if link.startswith(site) and claimed.put(link, url, skip_if_exists=True)]
    finally:
        found.put(new)


@app.local_entrypoint()
def main(url: str | None = None) -> None:
    site = url or serve_example_site()
    with scaler.Dict.ephemeral() as claimed, scaler.Queue.ephemeral() as found:
        claimed[site] = None
        found.put([site])
        awaited = 1
        while awaited:
            links = found.get()
            visit.spawn_map(links, kwargs={"site": site, "claimed": claimed, "found": found})
            awaited += len(links) - 1
        print(f"crawled {len(claimed)} pages")


class Pages(http.server.BaseHTTPRequestHandler):
    """Page n links to the front page, and to pages 2n and 2n + 1, up to 50."""

    def do_GET(self) -> None:
        number = int(self.path[1:] or 1)
        links = ["", *(page for page in (2 * number, 2 * number + 1) if page <= 50)]
        self.send_response(200)
        self.end_headers()
        self.wfile.write("".join(f'<a href="/{link}">more</a>' for link in links).encode())

    def log_message(self, *_: object) -> None:
        pass


def serve_example_site() -> str:
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Pages)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/"
