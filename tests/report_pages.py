"""What the tests of the report do in the browser."""

import csv
import json
import re

from playwright.sync_api import expect


def visit(page, folder, place=""):
    page.goto(f"{(folder / 'report.html').as_uri()}#{place}")


def listed(page):
    return page.locator("#rows .row").evaluate_all("rows => rows.map(row => row.dataset.key)")


def wait_for(page, key):
    expect(page.locator("#detail")).to_have_attribute("data-key", key)


def centres(page, points):
    """On the screen, of the points of a chart that a selector finds."""
    page.locator(points).first.scroll_into_view_if_needed()
    boxes = page.locator(f"{points} .halo").evaluate_all("all => all.map(each => each.getBoundingClientRect())")
    return [(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2) for box in boxes]


def save_marks(page, path):
    """Returns the rows that ask for a change, by id or label."""
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(path)
    with path.open(newline="", encoding="utf-8") as file:
        return {row["id"] or row["label"]: row["mark"] for row in csv.DictReader(file) if row["mark"]}


def with_data(folder, other, change):
    """A page in the folder ``other``, with the files of ``folder`` and its data as ``change`` leaves them."""
    text = (folder / "report.html").read_text(encoding="utf-8")
    packed = re.search(r'id="data">(.*)</script>', text)[1]
    change(data := json.loads(packed))
    other.mkdir(exist_ok=True)
    (other / "report").symlink_to(folder / "report")
    changed = text.replace(packed, json.dumps(data).replace("<", r"\u003c"))
    (other / "report.html").write_text(changed, encoding="utf-8")
    return other
