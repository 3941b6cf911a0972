"""The examples and the code in the manual run as they stand."""

import re
import runpy

import pytest

import qpbridge as qb
from helpers import ROOT
from qpbridge.testing import check_adapter

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert "optimal" in capsys.readouterr().out


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda p: p.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch, capsys):
    """Each block runs, and a line `print(...)  # text` prints that text."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(block, names)
        printed = capsys.readouterr().out
        for expected in re.findall(r"^print\(.*\)  # (.*)$", block, re.M):
            assert expected in printed


def test_the_adapter_and_the_pass_in_the_manual_work_when_registered(plug_in):
    names = {"__name__": "__main__"}
    exec("".join(python_blocks(ROOT / "docs/extending.md")), names)
    plug_in(lagrange=names["Lagrange"])
    plug_in("qpbridge.passes", double=names["Double"])
    check_adapter("lagrange")
    solution = qb.solve(qb.LSQ([[1, 0], [0, 1]], [1, 2], A=[1, 1], b=1), "lagrange", via="double")
    assert {"normal_equations", "double"} <= set(solution.route)
    assert [*solution.x, *solution.y] == pytest.approx([0, 1, 1])
    assert max(solution.attempts[0].raw_residuals) < 1e-12


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_site_and_the_readme_list_every_page():
    for listing in ("mkdocs.yml", "README.md"):
        text = (ROOT / listing).read_text("utf-8")
        assert [page.name for page in PAGES[1:] if page.name not in text] == []


def test_the_output_in_the_readme_is_true(capsys):
    """Times, and errors at rounding level, depend on the machine, and with them the winner."""

    def steady(text):
        lines = text.partition("The winner is")[0].splitlines()
        rows = [[cell.strip() for cell in line.split("|")] for line in lines if " | " in line]
        kept = [k for k, name in enumerate(rows[0]) if not name.endswith(("ms", "error"))]
        table = [[row[k] for k in kept] for row in rows]
        return rows[0], table, [line for line in lines if "|" not in line]

    exec(python_blocks(PAGES[0])[0], {})
    printed = capsys.readouterr().out
    shown = re.search(r"^```text\n(.*?)^```", PAGES[0].read_text("utf-8"), re.S | re.M)[1]
    assert steady(shown) == steady(printed)
    assert "The winner is" in printed
