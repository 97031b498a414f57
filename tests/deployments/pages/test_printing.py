import pytest

from deployments.pages.report import report_html
from storage.store import Store
from tests.browser import open_page
from tests.printing import PAPERS, badge_darkness, pdf_text, print_faults, printed
from tests.stores import Town, put_daily

NAMES = ["town", "Rheinhausen Aluminium Smelter 2", "warehouse_north_cold_storage", "DE" + "0123456789" * 3, "depot"]
NOW = "2025-06-12T09:00"


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    """Five sites whose alerts differ in length, so that their sheets end at different places."""
    store = Store.open(tmp_path_factory.mktemp("printing"))
    subjects = []
    for number, name in enumerate(NAMES):
        model = "naive" if number else "adaptive"
        town = Town.found(store.site(name), "2025-06-12T14:10", days=10 if number else 40, model=model, limit_mw=620.0)
        town.publish("2025-06-10T09:00")
        town.publish(NOW)
        if not number:
            town.publish("2025-06-12T14:10", "intraday")
        put_daily(town.subject, NOW)
        town.alert("stale_data", "The readings are overdue. " * (1 + 12 * number), NOW, severity="critical")
        town.alert("outlier", "A spike.", NOW)
        subjects.append(town.subject)
    return store, subjects


@pytest.mark.parametrize(("sites", "charts"), [(1, 8), (5, 28)])
def test_every_chart_of_the_report_is_printed_whole_and_clear_of_everything_else(towns, chromium, sites, charts):
    store, subjects = towns
    with open_page(chromium) as page:
        page.set_content(report_html(store, subjects[:sites]))
        assert page.locator("img").count() == charts
        for paper in PAPERS:
            pdf = printed(page, paper)
            assert print_faults(page, pdf) == [], paper
            assert pdf_text(pdf).count("Data health") == sites
            assert badge_darkness(pdf[0], "stale_data") > 0.5 > badge_darkness(pdf[0], "outlier") > 0
