"""Opens a report in Chromium, with no network."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

LAPTOP, PHONE = 1366, 360
_NO_HOSTS = "--host-resolver-rules=MAP * ~NOTFOUND"
_BROKEN = "[...document.images].filter(image => !image.naturalWidth).length"


@contextmanager
def opened(path, width):
    """Yield the page. It must fit the width, show every image, log nothing and ask for nothing."""
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[_NO_HOSTS])
        page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(error.message))
        page.on("request", lambda request: request.url[:5] == "data:" or events.append(request.url))
        page.goto(path.as_uri())
        yield page
        for details in page.locator("details").all():
            details.evaluate("element => element.open = true")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(_BROKEN) == 0
        assert events == [path.as_uri()]
        browser.close()
