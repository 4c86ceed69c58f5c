import html
import json
import re
import shutil
import subprocess

import pytest

import rulnet

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    "--headless",
    "--no-sandbox",  # it cannot start one as root or in most containers, and opens only the test's own files
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
# A headless window cannot be as narrow as a phone, but a frame can.
_FRAME = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<script>
function probe(frame) {
  const page = frame.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((found) => found.textContent);
  const names = () => texts("#cells td:first-child");
  const click = (text) => all("button").find((button) => button.textContent.startsWith(text)).click();
  const find = (text) => { all("#filter")[0].value = text; all("#filter")[0].dispatchEvent(new Event("input")); };
  document.querySelector("pre").textContent = JSON.stringify((() => { SCRIPT })());
  frame.remove();
}
</script><iframe width="WIDTH" height="800" onload="probe(this)" srcdoc="PAGE"></iframe>"""


@pytest.fixture(scope="session")
def demo():
    return rulnet.read(name="demo")


@pytest.fixture(scope="session")
def aged(demo):
    return demo.select(demo.names[:6])


@pytest.fixture(scope="session")
def model(aged):
    return rulnet.fit(aged, {"name": "wpme", "time_scale": "linear"}, validation_folds=2)


@pytest.fixture
def chromium(tmp_path):
    """Run headless Chromium on a local file, and return what it prints."""
    program = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if program is None:
        pytest.skip("install chromium to test the report in a browser")

    def run(page, *flags):
        words = [program, *_FLAGS, f"--user-data-dir={tmp_path / 'profile'}", *flags, page.as_uri()]
        return subprocess.run(words, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout

    return run


@pytest.fixture
def browse(chromium, tmp_path):
    """What `script` returns in the loaded page. It may use the helpers in `_FRAME`."""

    def run(page, script, width=1200):
        frame = _FRAME.replace("WIDTH", str(width)).replace("SCRIPT", script)
        (tmp_path / "frame.html").write_text(frame.replace("PAGE", html.escape(page.read_text("utf-8"))), "utf-8")
        returned = re.search("<pre>(.*?)</pre>", chromium(tmp_path / "frame.html", "--dump-dom"), re.DOTALL)[1]
        assert returned, "the script failed"
        return json.loads(html.unescape(returned))

    return run
