"""`check --format html`, in headless Chromium."""

import json
import os
import shutil
import subprocess
import urllib.request

import pytest
from mending import drift, with_diff
from servers import free_port
from world import eventually

pytestmark = pytest.mark.skipif(
    not (shutil.which("chromium") and shutil.which("chromedriver")), reason="needs Chromium"
)

HOSTILE = "</script><!--<img src=x onerror=window.owned=1><script>window.owned=1</script>@DATA@"
QUIET = "disable-gpu disable-quic no-first-run disable-background-networking disable-sync"


class Browser:
    """Just enough of WebDriver."""

    def __init__(self, port, profile):
        self._url = f"http://127.0.0.1:{port}"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        eventually(self._is_ready)
        flags = ["headless", "disable-component-update", f"user-data-dir={profile}", *QUIET.split()]
        flags += [] if os.geteuid() else ["no-sandbox"]
        options = {"binary": shutil.which("chromium"), "args": flags}
        wanted = {"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}}
        self._url += "/session/" + self.call("/session", wanted)["sessionId"]

    def _is_ready(self):
        try:
            return self.call("/status")["ready"]
        except OSError:
            return False

    def call(self, path, body=None, method=None):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self._url + path, data, method=method)
        with self._opener.open(request) as reply:
            return json.load(reply)["value"]

    def run(self, expression):
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)")

    def act(self, selector, action, **body):
        (element,) = self.call("/element", {"using": "css selector", "value": selector}).values()
        self.call(f"/element/{element}/{action}", body)


@pytest.fixture
def browser(tmp_path):
    with subprocess.Popen(
        ["chromedriver", "--silent", f"--port={(port := free_port())}"]
    ) as driver:
        try:
            yield (browser := Browser(port, tmp_path / "profile"))
            browser.call("", method="DELETE")
        finally:
            driver.terminate()


def test_the_page_shows_thousands_of_findings_and_runs_none_of_their_text(ports, browser):
    with_diff(ports, "-lthr", f"-l{HOSTILE}")
    drift(ports, "-lthr", f"-lc_r {HOSTILE}")
    ports.overlay("devel/tool", f'text line-remove file Makefile exact "{HOSTILE}"')
    for number in range(3):
        ports.port(f"www/site{number}", "USES=\tgmake")
        ports.overlay(f"www/site{number}", *["mk add USES gmake"] * 999)
    ports.overlay("net/old", "mk add USES ssl")
    run = ports.run("check", "--format", "html", "--target", "@2025Q2", status=2)
    (page := ports.home / "check.html").write_text(run.stdout)
    browser.call("/url", {"url": page.as_uri()})

    assert browser.texts("#count") == ["3,000 findings"]
    assert browser.texts("#causes .number") == ["1", "1", "2,997", "1"]
    rows = browser.texts("details")
    assert len(rows) == 100 and HOSTILE in rows[0] and "now net/ping" in rows[2]
    browser.act("#more", "click")
    assert len(browser.texts("details")) == 200

    browser.act("#search", "value", text="PING diff")
    browser.act("summary", "click")
    op, hunk, upstream, command = browser.texts("details pre")
    assert (op, command) == (
        "patch apply diffs/Makefile.diff",
        "dports edit net/ping --target @2025Q2",
    )
    assert hunk == f"-LDFLAGS+=\t-lthr+LDFLAGS+=\t-l{HOSTILE}"
    assert f"gmakeLDFLAGS+=\t-lc_r {HOSTILE}MAKE_ARGS" in upstream

    browser.act("#search", "value", text="\ue003" * 9)  # backspaces
    browser.act("#warning", "click")
    browser.act("#categories .bar", "click")
    assert browser.texts("#count") == ["2 findings"]  # of net
    assert browser.run("[window.owned, document.images.length]") == [None, 0]
    assert browser.run("performance.getEntriesByType('resource').length") == 0
