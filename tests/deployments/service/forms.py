"""An override and an acknowledgement, made through the live page's links and the Prefect UI in a real browser."""

import sqlite3
from contextlib import closing, contextmanager

from playwright.sync_api import expect

from tests.browser import LONG_TIMEOUT, keep_screenshot
from tests.serving import until
from tests.storage.direct import select

MARKUP = "=1+1 <img src=x> **bold** [link](x) {braces} `code`"


def check_override_and_acknowledgement_forms(service, config, page, day):
    """The service's site "town" must have a forecast for `day`, an open gate and an open alert."""
    card = page.locator('article[data-site="town"]')
    page.goto(service.page_url)
    card.get_by_role("link", name="Override").click()
    _after(page, "The MW to add", "button").click()  # from "None" to "float"
    span = {"When the override starts": f"{day}T08:00", "When it ends": f"{day}T12:00"}
    fields = {**span, "The MW to add": "-12.5", "What you know": MARKUP, "Your name": "<i>Ann</i>"}
    _submit(page, service, config, "override", fields)
    overridden = select(config, "FROM gate_forecasts WHERE site = 'town' AND override_mw <> 0")
    assert overridden["override_mw"].round(6).tolist() == [-12.5] * 4

    page.goto(service.page_url)
    card.get_by_role("link", name="Acknowledge").first.click()
    _submit(page, service, config, "acknowledge", {"Why the alert needs": MARKUP, "Your name": "<i>Bob</i>"})
    assert set(select(config, "SELECT acknowledged_reason FROM alerts").iloc[:, 0].dropna()) == {MARKUP}

    page.goto(service.page_url)
    expect(card).to_contain_text(f"by <i>Ann</i>: {MARKUP}", **LONG_TIMEOUT)
    expect(card).to_contain_text("Acknowledged by <i>Bob</i>", **LONG_TIMEOUT)
    expect(card).to_contain_text("MWh, overridden")
    expect(card.locator(".remarks :is(img, i, strong)")).to_have_count(0)
    card.scroll_into_view_if_needed()
    expect(card.locator(".chart img")).to_be_visible(**LONG_TIMEOUT)
    keep_screenshot(page, "live-overridden")
    card.get_by_role("link", name="Withdraw").click()
    (override_id,) = select(config, "FROM overrides")["override_id"]
    expect(_after(page, "To take an override back")).to_have_value(override_id, **LONG_TIMEOUT)


def _after(page, explanation, element="*[self::textarea or self::input]"):
    """Find a field by the text that explains it."""
    return page.get_by_text(explanation).locator(f"xpath=following::{element}[1]")


@contextmanager
def _locked_prefect_database(config):
    """Prefect's database is often busy, and its UI does not send a form twice."""
    with closing(sqlite3.connect(config.parent / "store" / "prefect" / "prefect.db", timeout=60)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def _submit(page, service, config, flow, fields):
    for explanation, text in fields.items():
        _after(page, explanation).fill(text)
    keep_screenshot(page, f"form-{flow}", full_page=True)
    with page.expect_response("**/create_flow_run") as creation, _locked_prefect_database(config):
        page.get_by_role("button", name="Submit").click()
        page.wait_for_timeout(1000)
    assert creation.value.ok, creation.value.text()
    (run,) = until(lambda: service.runs(flow, "COMPLETED", "FAILED", "CRASHED"))
    assert run["state_name"] == "Completed", run["state"]["message"]
    page.goto(f"{service.url}/v2/runs/flow-run/{run['id']}?tab=Details")
    expect(page.get_by_text(run["state"]["message"]).first).to_be_visible(**LONG_TIMEOUT)
    keep_screenshot(page, f"run-{flow}")
