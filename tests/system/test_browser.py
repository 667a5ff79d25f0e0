"""In a real browser: the report's table, and `orchestrate ui` before, during and after a run, never clicked."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from support import quick, start, write

pytestmark = pytest.mark.slow

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Chromium otherwise calls its maker's servers.
OFFLINE = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
PATIENCE_MILLISECONDS = 120_000
# The second point waits for the test, so the run stays at one half for as long as is needed.
MODEL = """
import os, time

def clinic(rng, doctors: int = 1):
    time.sleep(0.6)
    while doctors == 2 and not os.path.exists("go"):
        time.sleep(0.05)
    return {"wait": 17.25 / doctors}
"""


@pytest.fixture
def open_page():
    """Gives a function that opens an address in a browser that has seen nothing before."""
    if not CHROMIUM:
        pytest.skip("There is no Chromium on the PATH.")
    sync_api = pytest.importorskip("playwright.sync_api")
    sync_api.expect.set_options(timeout=PATIENCE_MILLISECONDS)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)

        def opened(address, **options):
            page = browser.new_page(viewport={"width": 1600, "height": 900}, **options)
            page.route(lambda url: urlsplit(url).hostname not in ("127.0.0.1", None), lambda route: route.abort())
            page.goto(address, timeout=PATIENCE_MILLISECONDS)
            return page

        yield opened
        browser.close()


def shows(page, name, panel, cells):
    """Waits for these words in our panel, and in MLflow's own table. SCREENSHOTS names a folder for pictures."""
    from playwright.sync_api import expect

    try:
        for words in panel:
            expect(page.locator("#latest-run")).to_contain_text(words, use_inner_text=True)
        for words in cells:
            expect(page.get_by_role("gridcell").filter(has_text=words).first).to_be_in_viewport()
    finally:
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{name}.png"))


def test_the_first_screen_shows_progress_and_then_results(open_page):
    write("m.py", MODEL)
    arguments = ("model=m.py:clinic", "params.doctors=1,2", "replications=1", "workers=0")
    progress = ["RUNNING", "50% done, 1 of 2", "So far: wait 17.25 (doctors=1)"], ["clinic by doctors", "0.5", "So far"]
    answer = "wait from 8.625 (doctors=2) to 17.25 (doctors=1)"
    results = ["FINISHED", answer, "orchestrate run " + " ".join(arguments)], ["8.625", "17.25", answer]
    processes = [start("ui", "--no-browser")]
    try:
        link = processes[0].stdout.readline().strip()
        before = open_page(link)
        shows(before, "waiting", ["Waiting for a run"], [])
        processes.append(start("run", *arguments))
        shows(before, "running", *progress)
        before.close()

        during = open_page(link)
        shows(during, "opened while running", *progress)
        write("go", "")
        shows(during, "finished", *results)
        during.close()

        assert processes[1].wait(timeout=120) == 0
        shows(open_page(link), "opened afterwards", *results)
    finally:
        for process in processes:
            process.terminate()
            process.communicate(timeout=60)


def test_the_reports_table_sorts_and_filters_and_needs_no_script_to_be_read(open_page):
    def ward(rng, beds: int):
        cost = {1: 900, 2: 10_000, 3: -5, 4: 1e-7, 5: 85}[beds]
        rare = {"rare": -beds} if beds > 3 else {}
        return {"cost": cost, **{f"kpi_{number}": beds + rng.random() for number in range(14)}, **rare}

    names = ["base", "extra nurse", "extra room", "<img src=x onerror=alert(1)>", "both"]
    designs = [{"scenario": name, "beds": beds} for beds, name in enumerate(names, 1)]
    address = (quick(ward, designs=designs, replications=20, report=True).folder / "report.html").as_uri()

    def shown(page):
        labels = page.locator(".designs tbody tr:visible td:first-child").all_text_contents()
        return [names.index(label) + 1 for label in labels]

    page = open_page(address)
    assert page.locator(".designs th").count() == 3 + 16
    for heading, order in [
        ("cost", [3, 4, 5, 1, 2]),
        ("cost", [2, 1, 5, 4, 3]),
        ("cost", [1, 2, 3, 4, 5]),
        ("rare", [5, 4, 1, 2, 3]),
        ("rare", [4, 5, 1, 2, 3]),
        ("beds", [1, 2, 3, 4, 5]),
    ]:
        page.get_by_role("button", name=heading).click()
        assert shown(page) == order
    for text, kept in {
        "EXTRA": [2, 3],
        "cost >= 900": [1, 2],
        "extra, cost < 1,000": [3],
        "scenario = both": [5],
        "<img": [4],
        "": [1, 2, 3, 4, 5],
    }.items():
        page.get_by_label("Filter the rows").fill(text)
        assert shown(page) == kept
    # The content policy lets no other script run.
    page.evaluate("document.body.append(Object.assign(document.createElement('script'), {text: 'window.ran = 1'}))")
    assert page.evaluate("window.ran") is None

    plain = open_page(address, java_script_enabled=False)
    assert (shown(plain), plain.locator("input").count()) == ([1, 2, 3, 4, 5], 0)
