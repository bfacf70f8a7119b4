"""The manual agrees with the code, and its examples run."""

import re
import shlex
from pathlib import Path

import pytest
from astropy.table import Table

import nn2
from nn2.engine.schedule import runner
from nn2.model.flags import PixelFlag, PointFlag, SourceFlag
from nn2.output import tables
from nn2.output.candidates import CANDIDATES
from nn2.output.movers import MOVERS
from nn2.output.news import NEWS
from nn2.output.sources import SOURCES
from nn2.steps import quality_tables
from nn2.vet.detection import Reason
from plain_series import command

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FEW_EPOCHS = 1, 4, 7, 15
"""Of the demo: before its brightest supernova, at the peak, on the decline and after."""
SPECS = {
    "candidates": CANDIDATES,
    "new": NEWS,
    "sources": SOURCES,
    "rejected": tables.REJECTED,
    "movers": MOVERS,
    "lightcurves": tables.LIGHTCURVES,
    "zero_levels": tables.ZERO_LEVELS,
    "calibration": tables.CALIBRATION,
    "epochs": quality_tables.EPOCHS,
    "pairs": quality_tables.PAIRS,
}


def column_rows(spec):
    return [f"| `{name}` | {about}{f' ({unit})' if unit else ''} |" for name, (_, unit, about) in spec.items()]


def flag_rows(kind):
    return [f"| {flag.value} | `{flag.name}` | {flag.meaning} |" for flag in kind]


def test_outputs_page_lists_every_column_flag_and_reason():
    page = (ROOT / "docs" / "outputs.md").read_text()
    for name, spec in SPECS.items():
        table = page[page.index(f"| `{name}.ecsv` |", page.index("## Columns")) :].split("\n\n")[0]
        assert [column for column in spec if f"`{column}`" not in table] == [], name
        assert [row for row in column_rows(spec) if row not in page] == []
    for rows in map(flag_rows, (PointFlag, SourceFlag, PixelFlag)):
        assert "\n".join(rows) in page
    assert [reason for reason in Reason if f"| {reason} |" not in page] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_files_that_a_page_names_exist(page):
    names = re.findall(r"[` ]((?:\w+/)+\w+\.py)\b", page.read_text())
    assert [name for name in names if not any((base / name).exists() for base in (ROOT, ROOT / "pipeline/nn2"))] == []


def test_pages_that_the_code_names_exist():
    sources = [*ROOT.glob("pipeline/**/*.py"), *ROOT.glob("scripts/*.py"), *ROOT.glob("data/*.toml")]
    names = {name for source in sources for name in re.findall(r"docs/\w+\.md", source.read_text())}
    assert names
    assert [name for name in names if not (ROOT / name).exists()] == []


def test_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def examples(page):
    """The page's commands on the demo, and its Python as one script. Others name files that only a user has."""
    text = page.read_text()
    script = "\n".join(re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", text, re.DOTALL))
    commands = re.findall(r"(?<!<!-- not run -->\n\n)^ *nn2 (\w+ nn2-demo/[^#\n]*)", text, re.MULTILINE)
    return [shlex.split(line) for line in commands], script


def keep_few_epochs(images):
    for epoch, path in enumerate(sorted(images.iterdir()), 1):
        if epoch not in FEW_EPOCHS:
            path.unlink()


def test_examples_run_on_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "default_jobs", lambda: 1)  # the other core runs tests too
    assert command("demo").returncode == 0
    by_page = {page.name: examples(page) for page in PAGES}
    assert sum(len(commands) for commands, _ in by_page.values()) > 8
    for name, (commands, script) in by_page.items():
        if name == "tutorial.md":  # all epochs have been reduced twice, and the last pages would do so thrice more
            keep_few_epochs(tmp_path / "nn2-demo" / "images")
        for arguments in commands:
            done = command(*arguments)
            assert done.returncode == 0, f"{arguments}\n{done.stderr}"
        exec(script, {})

    # The tutorial leads from frames to a figure of the brightest supernova, whose peak is magnitude 21.
    assert (tmp_path / "curve.pdf").read_bytes().startswith(b"%PDF")
    run = nn2.open_run(tmp_path / "nn2-demo" / "out")
    assert list(run.candidates[0]["id", "name", "target"]) == [1, "SN Demo", True]
    assert run.lightcurve(1)["mag"].min() == pytest.approx(21, abs=0.15) and run.calibration["used"].sum() > 20

    # One page leads from a folder to its supernovae, each with the host that it was drawn on.
    listed = Table.read(tmp_path / "supernovae" / "candidates.csv")
    assert len(listed) >= 4 and set(listed["class"]) == {"transient"}
    assert 0 < listed["host_offset"].max() < 3
