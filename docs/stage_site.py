"""Gather in build/pages the manual, the README, the examples and the docstrings, for the site."""

import inspect
import pkgutil
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs/api.md").read_text("utf-8")
ROW = re.compile(r"^\| `qb\.([\w.]+)[`(].*\n", re.M)
LISTED = [f"qpbridge.{name}" for name in ROW.findall(REFERENCE)]
WITHOUT_MEMBERS = re.compile(r"\.(passes\.\w+|Traits|Form|QPBridge)$")


def row_of(name):
    """Return what api.md must say of a public name: its call, its summary and its methods."""
    item = pkgutil.resolve_name(name)
    text, call, members = inspect.getdoc(item), "", []
    if inspect.isroutine(item) or "Args:" in text:
        given = inspect.signature(item).parameters.values()
        plain = [p.replace(annotation=p.empty) for p in given if p.name[0] != "_"]
        call = str(inspect.Signature(plain))
    if inspect.isclass(item) and not WITHOUT_MEMBERS.search(name):
        own = (k for k, v in vars(item).items() if inspect.isfunction(v) or type(v) is classmethod)
        members = [f"`{k}`" for k in own if k[0] != "_"]
    summary = " ".join(text.partition("\n\n")[0].split()).replace("|", "\\|")
    methods = f" Methods: {', '.join(members)}." if members else ""
    return f"| `{name.replace('qpbridge', 'qb')}{call}` | {summary}{methods} |"


def with_docstrings(section):
    """Follow a section's table by the whole docstring of each name in it."""
    for name, called in re.findall(r"^\| `qb\.([\w.]+)(\(?)", section, re.M):
        options = [
            f"merge_init_into_class: {bool(called)}",
            f"show_root_full_path: {name.startswith('compat')}",
            *["members: false"] * bool(WITHOUT_MEMBERS.search(f".{name}")),
        ]
        section += f"\n::: qpbridge.{name}\n    options: {{{', '.join(options)}}}\n"
    return section + "\n"


def stage(pages):
    shutil.rmtree(pages, ignore_errors=True)
    shutil.copytree(ROOT / "docs", pages, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (pages / "examples").mkdir()
    for script in (ROOT / "examples").glob("*.py"):
        shutil.copy(script, pages / f"examples/{script.name}.txt")  # which a browser shows
    texts = {page.name: page.read_text("utf-8") for page in pages.glob("*.md")}
    texts["index.md"] = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    texts["api.md"] = "".join(map(with_docstrings, re.split(r"(?m)^(?=## )", REFERENCE)))
    for name, text in texts.items():
        linked = re.sub(r"\]\((?:\.\./)?(examples/\w+\.py)\)", r"](\1.txt)", text)
        (pages / name).write_text(linked, "utf-8")


if __name__ == "__main__":
    stage(ROOT / "build/pages")
