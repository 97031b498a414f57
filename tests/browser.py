"""A page in a real browser that makes no requests beyond loopback."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

LONG_TIMEOUT = {"timeout": 90_000}  # for `expect`, on a busy machine
_QUIET = "--disable-background-networking --disable-component-update --disable-sync --no-first-run --disable-quic"


@contextmanager
def open_page(chromium, **options):
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=_QUIET.split()) as browser,
    ):
        page = browser.new_page(**{"viewport": {"width": 1400, "height": 900}} | options)
        page.set_default_timeout(LONG_TIMEOUT["timeout"])
        page.route(
            lambda address: address.startswith("http") and "127.0.0.1" not in address, lambda route: route.abort()
        )
        yield page


def keep_screenshot(page, name, **options):
    """Save a screenshot in the folder that SCREENSHOTS names, if that variable is set."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), **options)
