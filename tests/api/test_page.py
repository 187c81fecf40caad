"""The live page, in headless Chromium."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from kafka_setup import require
from support import PROGRAM

pytestmark = pytest.mark.cluster

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, errors = browser.new_page(), []
        page.on("pageerror", errors.append)
        yield page
        browser.close()
        assert not errors


def test_it_follows_a_pool_and_keeps_markup_as_text(start, page):
    daemon, loaded = start('[defaults]\nstrategy = "immediate"\naccept_within = 600'), []
    home = f"http://127.0.0.1:{daemon.port}/"
    page.on("request", lambda request: loaded.append(request.url))
    page.goto(home)
    expect(page.locator("#empty")).to_be_visible()

    daemon.call("POST", "/v1/requests", {"id": MARKUP, "pool": MARKUP})
    expect(page.locator(".pool h2")).to_have_text(MARKUP)
    expect(page.locator(".first li bdi")).to_have_text(MARKUP)
    daemon.call("POST", "/v1/requests", {"id": "bo", "pool": MARKUP})
    expect(page.locator("tr.proposed bdi")).to_have_text([MARKUP, "bo"])
    expect(page.locator("dd.proposed")).to_have_text("2")
    for id in (MARKUP, "bo"):
        daemon.call("POST", "/v1/requests", {"type": "accept", "id": id, "pool": MARKUP})
    expect(page.locator("tr.match bdi")).to_have_text([MARKUP, "bo"])
    expect(page.locator("dd.waiting")).to_have_text("0")
    expect(page.locator(".waits path")).to_have_attribute("d", re.compile("^M117"))

    assert (page.title(), page.locator("img, b, tr.proposed").count()) == ("streammatch", 0)
    assert all(url.startswith(home) for url in loaded)


def test_it_asks_for_the_token(start, page):
    daemon = start(api='token = "open-sesame"')
    daemon.call("POST", "/v1/requests", {"id": "ann"}, Authorization="Bearer open-sesame")
    page.goto(f"http://127.0.0.1:{daemon.port}/")
    expect(page.locator("#state")).to_have_text("needs a token")
    page.fill("#token", "open-sesame")
    page.click("button")
    expect(page.locator(".first li bdi")).to_have_text("ann")


def test_another_sites_page_cannot_post(start, page):
    daemon, other = start(), start()
    page.goto(f"http://localhost:{other.port}/status")
    script = (
        "url => fetch(url, {method: 'POST', mode: 'no-cors', body: new Blob(['{}'])}).then(() => 1)"
    )
    assert page.evaluate(script, f"http://127.0.0.1:{daemon.port}/v1/requests") == 1
    assert daemon.metric("streammatch_admitted_total") == 0


def test_the_demo_opens_it(page, tmp_path):
    opened = tmp_path / "opened"
    (browser := tmp_path / "browser").write_text(f'#!/bin/sh\necho "$1" > {opened}\n')
    browser.chmod(0o755)
    environment = os.environ | {"BROWSER": str(browser)}
    command = [*PROGRAM, "demo", "--page", "--seconds", "120"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as demo:
        try:
            url = re.search(r"http://\S+", demo.stderr.readline())[0]
            page.goto(url)
            expect(page.locator(".pool h2")).to_have_text(["3v3", "blitz"])
            expect(page.locator("tr.match").first).to_be_visible()
            assert opened.read_text().strip() == url
        finally:
            demo.send_signal(signal.SIGTERM)
        assert (demo.wait(60), "matched" in demo.stderr.read()) == (0, True)
