import copy
import html
import json
import re
import shutil
import subprocess
import unicodedata
from typing import NamedTuple

import pytest

import rulnet
from rulnet.report.forecast_report import write_forecast_report
from tests.models.contract import simulated_table

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    "--headless",
    "--no-sandbox",  # it cannot start one as root or in most containers, and opens only the test's own files
    "--disable-gpu",
    "--no-first-run",
    "--allow-file-access-from-files",  # for the frame to look into the report beside it
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
# A headless window cannot be as narrow as a phone, but a frame can.
_FRAME = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<script>
async function probe(frame) {
  const page = () => frame.contentDocument, all = (selector) => [...page().querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((found) => found.textContent);
  const names = () => texts("#cells td:first-child");
  const click = (text) => all("button").find((button) => button.textContent.startsWith(text)).click();
  const find = (text) => { all("#filter")[0].value = text; all("#filter")[0].dispatchEvent(new Event("input")); };
  const reload = () => new Promise((loaded) => { frame.onload = loaded; frame.contentWindow.location.reload(); });
  const onScreen = (found) => {
    const { top, bottom } = found.getBoundingClientRect();
    return top >= 0 && bottom <= frame.contentWindow.innerHeight;
  };
  // An event at a point in the picture's own coordinates.
  const point = (svg, x, y, kind = "pointermove") => {
    const at = new DOMPoint(x, y).matrixTransform(svg.getScreenCTM());
    svg.dispatchEvent(new PointerEvent(kind, { clientX: at.x, clientY: at.y }));
  };
  const ticks = (part) => [...part.querySelectorAll("text[x]")].map((text) => ({
    text: text.textContent, x: +text.getAttribute("x"), y: text.getAttribute("y") - 4,
    axis: text.getAttribute("text-anchor") === "end" ? "y" : "x",
  }));
  const paths = (part) =>
    Object.fromEntries([...part.querySelectorAll("path")].map((path) => [path.classList[0], path.getAttribute("d")]));
  frame.onload = null;
  const errors = [];
  frame.contentWindow.onerror = (message) => errors.push(message);
  const value = await (async () => { SCRIPT })().catch((error) => errors.push(error.stack));
  const broken = all("path").filter((path) => /NaN|Infinity/.test(path.getAttribute("d")));
  errors.push(...broken.map((path) => path.outerHTML));
  document.querySelector("pre").textContent = JSON.stringify({ value, errors });
  frame.remove();
}
</script><iframe width="WIDTH" height="HEIGHT" onload="probe(this)" src="PAGE"></iframe>"""


@pytest.fixture(scope="session")
def demo():
    return rulnet.read(name="demo")


@pytest.fixture(scope="session")
def aged(demo):
    return demo.select(demo.names[:6])


@pytest.fixture(scope="session")
def model(aged):
    return rulnet.fit(aged, {"name": "wpme", "time_scale": "linear"}, validation_folds=2)


@pytest.fixture(scope="session")
def fleet_forecast():
    """Of 70 cells in two families, with similar cells from both. Some have failed, and some are about to."""
    lives = [*range(200, 300, 10), *range(302, 318, 2), *range(330, 850, 10)]
    table = simulated_table(lives, 0).query("cycle <= 300")
    names = {old: f"{('NCA', 'NCM')[index % 2]}_CY25-05_1-{index}" for index, old in enumerate(table["cell"].unique())}
    forecast = rulnet.untrained(threshold=1.6).predict(table.assign(cell=table["cell"].map(names)))
    forecast._rows["similar_cells"] = "NCA_CY45-05_1-101; NCM_CY45-05_1-102; NCA_CY45-05_1-103"
    forecast._rows.loc[forecast._rows["cell"] == "NCA_CY25-05_1-60", "note"] = "sudden_drop late_start unfamiliar"
    return forecast


@pytest.fixture(scope="session")
def fleet_page(fleet_forecast, tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "report.html"
    write_forecast_report(fleet_forecast, path, horizon=100, by_cycle=376, risk=0.1, checkpoint='runs/"é"/model.ckpt')
    return path


@pytest.fixture(scope="session")
def daily_page(fleet_forecast, tmp_path_factory):
    """The same fleet a day later: every failure is new, and so is a note on a cell that has failed."""
    forecast = copy.copy(fleet_forecast)
    forecast._rows = forecast._rows.assign(note=forecast._rows["note"].where(forecast._rows["status"] == "ok", "step"))
    earlier = fleet_forecast.to_frame().assign(status="ok")
    path = tmp_path_factory.mktemp("daily") / "report.html"
    forecast.report(path, horizon=100, by_cycle=450, risk=0.1, previous=earlier)
    return path


@pytest.fixture
def chromium(tmp_path):
    """Run headless Chromium on a local file, and return what it prints."""
    program = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if program is None:
        pytest.skip("install chromium to test the report in a browser")

    def run(page, *flags, fragment=""):
        words = [program, *_FLAGS, f"--user-data-dir={tmp_path / 'profile'}", *flags, page.as_uri() + fragment]
        return subprocess.run(words, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout

    return run


@pytest.fixture
def browse(chromium, tmp_path):
    """What `script` returns in the loaded page. It may use the helpers in `_FRAME`."""

    def run(page, script, width=1200, height=720, fragment=""):
        frame = _FRAME.replace('"WIDTH" height="HEIGHT"', f'"{width}" height="{height}"').replace("SCRIPT", script)
        (tmp_path / "frame.html").write_text(frame.replace("PAGE", html.escape(page.as_uri() + fragment)), "utf-8")
        dom = chromium(tmp_path / "frame.html", "--dump-dom", "--virtual-time-budget=60000")
        returned = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
        assert not returned["errors"]
        return returned["value"]

    return run


class Sheet(NamedTuple):
    text: str
    images: int


@pytest.fixture
def printed(chromium, tmp_path):
    """The sheets that a page prints on."""
    if not shutil.which("pdftotext"):
        pytest.skip("install poppler-utils to test the printed report")
    pdf = tmp_path / "printed.pdf"

    def run(page, fragment=""):
        chromium(page, f"--print-to-pdf={pdf}", "--no-pdf-header-footer", fragment=fragment)
        return sheets_of(pdf)

    return run


def sheets_of(pdf):
    def output(*words):
        return subprocess.run(words, capture_output=True, encoding="utf-8", check=True).stdout

    text = unicodedata.normalize("NFKC", output("pdftotext", "-raw", pdf, "-"))  # it undoes ligatures
    sheets_of_images = re.findall(r"(?m)^ *(\d+) +\d+ image ", output("pdfimages", "-list", pdf))
    return [
        Sheet(" ".join(words.split()), sheets_of_images.count(str(number)))
        for number, words in enumerate(text.split("\f")[:-1], 1)
    ]
