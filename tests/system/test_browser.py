"""`orchestrate ui` in a real browser: opened before a run, during it and after it, and never clicked."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from support import start, write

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

        def opened(address):
            page = browser.new_page(viewport={"width": 1600, "height": 900})
            page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", lambda route: route.abort())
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
