"""The keyboard and the printer in Firefox, which is driven over its Marionette protocol."""

import base64
import json
import re
import shutil
import socket
import subprocess
import time

import pytest

from tests.report.conftest import sheets_of

pytestmark = pytest.mark.slow

TAB, ENTER, RIGHT = "\ue004", "\ue007", "\ue014"
#: It takes a free port, and reaches nothing outside.
_PREFERENCES = {
    "marionette.port": 0,
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "general.smoothScroll": False,
}


class Firefox:
    def __init__(self, stream):
        self.stream = stream
        self._answer()
        self.send("NewSession")

    def _answer(self):
        return json.loads(self.stream.read(int(b"".join(iter(lambda: self.stream.read(1) or b":", b":")))))

    def send(self, command, **arguments):
        message = json.dumps([0, 0, f"WebDriver:{command}", arguments]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        _, _, error, result = self._answer()
        assert error is None
        return result.get("value")

    def value(self, expression):
        return self.send("ExecuteScript", script=f"return {expression}", args=[])

    def press(self, key):
        strokes = [{"type": kind, "value": key} for kind in ("keyDown", "keyUp")] + [{"type": "pause", "duration": 30}]
        self.send("PerformActions", actions=[{"type": "key", "id": "keyboard", "actions": strokes}])

    def tab_to(self, selector):
        for _ in range(40):
            self.press(TAB)
            if self.value(f"document.activeElement.matches({selector!r})"):
                return
        pytest.fail(f"Tab does not reach {selector}")


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if not (program and shutil.which("pdftotext")):
        pytest.skip("install firefox-esr and poppler-utils to test the report in Firefox")
    profile = tmp_path_factory.mktemp("firefox")
    lines = (f'user_pref("{name}", {json.dumps(value)});' for name, value in _PREFERENCES.items())
    (profile / "user.js").write_text("\n".join(lines))
    words = [program, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(words, env={"HOME": profile}, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        try:
            port, deadline = profile / "MarionetteActivePort", time.monotonic() + 120
            while not (port.exists() and port.read_text()) and time.monotonic() < deadline:
                time.sleep(0.2)
            with (
                socket.create_connection(("127.0.0.1", int(port.read_text())), 120) as link,
                link.makefile("rwb") as stream,
            ):
                yield Firefox(stream)
        finally:
            run.terminate()


def test_the_keyboard_scrolls_the_table_sorts_it_and_reads_a_picture(firefox, daily_page):
    firefox.send("SetWindowRect", width=600, height=800)
    firefox.send("Navigate", url=daily_page.as_uri())
    firefox.tab_to("#explorer .wide")
    for _ in range(3):
        firefox.press(RIGHT)
    assert firefox.value("document.activeElement.scrollLeft") > 0
    firefox.tab_to("th button")
    firefox.press(ENTER)
    assert firefox.value("document.querySelector('#order').textContent") == "by “Cell”, A to Z"
    firefox.tab_to("#cells tr:nth-child(6) a")
    firefox.press(ENTER)
    read = "document.activeElement.getAttribute('aria-valuetext')"
    assert "by cycle 450: " in firefox.value(read)
    firefox.press("\ue011")  # Home
    assert re.search(r"by cycle 30\d: ", firefox.value(read))


def test_it_prints_every_cell_under_a_heading_that_follows_the_sort(firefox, fleet_page, fleet_forecast, tmp_path):
    firefox.send("Navigate", url=fleet_page.as_uri() + "#sort=2")
    (tmp_path / "printed.pdf").write_bytes(base64.b64decode(firefox.send("Print")))
    sheets = [sheet.text for sheet in sheets_of(tmp_path / "printed.pdf")]
    assert "Cells, by “Fails within 100 cycles”, lowest first" in sheets[0]
    assert 'checkpoint runs/"é"/model.ckpt' in sheets[0]
    assert "Life left, median" in sheets[1]
    for sheet in sheets:
        assert len(re.findall(r"left \(90% interval", sheet)) == sheet.count("Chance failed")
    assert sum(sheet.count("Chance failed") for sheet in sheets) == (fleet_forecast.to_frame()["status"] == "ok").sum()
