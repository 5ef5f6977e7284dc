"""Opens a report in Chromium, with no network."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

# Screen widths, in CSS pixels.
LAPTOP = 1366
PHONE = 360

_RESOLVE_NO_HOSTS = "--host-resolver-rules=MAP * ~NOTFOUND"
_COUNT_BROKEN_IMAGES = "[...document.images].filter(image => !image.naturalWidth).length"


@contextmanager
def open_report(path, width):
    """Yield the page. It must fit the width, show every image, log nothing and ask for nothing."""
    chromium = shutil.which("chromium")
    if not chromium:
        pytest.skip("chromium is not installed")
    events = []

    def record_request(request):
        if not request.url.startswith("data:"):
            events.append(request.url)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[_RESOLVE_NO_HOSTS])
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(error.message))
        page.on("request", record_request)
        page.goto(path.as_uri())
        yield page
        for details in page.locator("details").all():
            details.evaluate("element => element.open = true")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(_COUNT_BROKEN_IMAGES) == 0
        assert events == [path.as_uri()]
        browser.close()
