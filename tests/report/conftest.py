"""For the report's tests: findings made from labels, and Chromium, driven over a pipe by its DevTools protocol."""

import json
import os
import select
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import equiclust as eq
from equiclust.report.findings import Findings
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import FeatureUnits

NAMES = ("chromium", "chromium-browser", "google-chrome")
PATIENCE = 120
# The sandbox does not start for root, as CI runs. The other flags keep the browser off the network.
FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)


@pytest.fixture(scope="session")
def audited():
    """The findings of an audit of labels from 0 to k - 1. Other keywords are fields of `Findings`."""

    def audited(labels, rules, groups=None, *, attributes=None, auditing=None, **fields):
        labels = np.asarray(labels)
        options = {"attributes": attributes, "n_clusters": max(labels.max() + 1, 1), **(auditing or {})}
        scorecard = Scorecard.of(eq.audit(labels, groups, rules, **options))
        return Findings("in.csv", len(labels), FeatureUnits.unscaled([]), scorecard, labels=labels, **fields)

    return audited


class Browser:
    """One tab. `events` holds what it has reported since the page was opened."""

    def __init__(self, program, profile):
        # Chromium reads commands from descriptor 3, and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, program, *FLAGS, f"--user-data-dir={profile}", "about:blank"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self._unread, self._sent, self._session, self.events = b"", 0, {}, []

    def __enter__(self):
        try:
            tab = self.send("Target.createTarget", url="about:blank")
            self._session = self.send("Target.attachToTarget", **tab, flatten=True)
            for domain in ("Page", "Network", "Log"):
                self.send(f"{domain}.enable")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.terminate()
        try:
            self._process.communicate(timeout=PATIENCE)
        finally:
            self._process.kill()

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "The browser does not answer."
            more = os.read(self._process.stdout.fileno(), 2**20)
            assert more, "The browser has stopped."
            self._unread += more
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def send(self, method, **params):
        self._sent += 1
        command = {"id": self._sent, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self._sent:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def open(self, path, width=1200, height=900, media="screen"):
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.send("Emulation.setEmulatedMedia", media=media)
        self.events = []
        self.send("Page.navigate", url=Path(path).resolve().as_uri())
        while not any(event.get("method") == "Page.loadEventFired" for event in self.events):
            self.events.append(self._receive())
        self.point_at(0, 0)

    def value(self, expression):
        """The value of a JavaScript expression. The protocol may run one, though the page itself may not."""
        found = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def _each(self, selector, function):
        visible = f"[...document.querySelectorAll({json.dumps(selector)})].filter(e => e.checkVisibility())"
        return self.value(f"{visible}.map({function})")

    def texts(self, selector):
        """The text of each visible element that matches."""
        return self._each(selector, "e => e.innerText ?? e.textContent")

    def boxes(self, selector):
        """The place in the window of each visible element that matches."""
        return self._each(selector, "e => e.getBoundingClientRect().toJSON()")

    def point_at(self, x, y):
        self.send("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)

    def click(self, x, y):
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, NAMES)), None)
    if program is None or os.name != "posix":
        pytest.skip("The report is not tested in a browser: that needs Chromium, on Linux or macOS.")
    with Browser(program, tmp_path_factory.mktemp("profile")) as opened:
        yield opened
