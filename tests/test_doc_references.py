"""Every link, path and module that the manual names exists."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FOLDERS = ("node", "sentinel", "cluster_admin", "slotwise", "slotwise_kit", "tests", "benchmarks", "deploy")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.fixture(scope="module")
def tree():
    """Every path, with a slash before it and, for a folder, after it."""
    paths = [path for folder in FOLDERS for path in (ROOT / folder, *(ROOT / folder).rglob("*"))]
    return [f"/{path.relative_to(ROOT)}{'/' if path.is_dir() else ''}" for path in [*paths, *ROOT.iterdir()]]


@each_page
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@each_page
def test_paths_exist(page, tree):
    """A page may leave out the start of a path, as in `core/hooks.py`."""
    names = re.findall(r"`(?:pytest )?(\w[\w/]*\.py|\w[\w/]*/|deploy/[\w/.-]+)`", prose(page))
    examples = {"appendonlydir/", "benchmarks/x.py", "node.py", "sentinel.py"}
    assert [
        name for name in set(names) - examples if not any(path.endswith(f"/{name}") for path in tree)
    ] == []


@each_page
def test_modules_exist(page, tree):
    text = page.read_text()
    modules = re.findall(r"python -m ([\w.]+)", text)
    modules += re.findall(r"`((?:node|sentinel|cluster_admin|slotwise|slotwise_kit)(?:\.[a-z_]+)+)`", text)
    modules += [f"benchmarks.{name}" for name in re.findall(r"NAME=(\w\w+)", text)]
    paths = {"/" + name.replace(".", "/") for name in modules if not name.endswith((".conf", ".py"))}
    assert [path for path in paths if f"{path}.py" not in tree and f"{path}/" not in tree] == []
