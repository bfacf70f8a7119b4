import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from small_run import small_run


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return small_run(tmp_path_factory)


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        assert not os.environ.get("CI"), "the report's tests need chromium on PATH"
        pytest.skip("there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """Fails the test on any complaint of the page, and on any request that leaves the disk."""
    with browser.new_context(viewport={"width": 1400, "height": 900}, offline=True) as context:
        page, faults = context.new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda sent: sent.url.startswith(("file:", "data:", "blob:")) or faults.append(sent.url))
        yield page
    assert not faults
