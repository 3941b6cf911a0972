"""Bring the README and the examples, which lie outside docs/, into the site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for script in sorted((ROOT / "examples").glob("*.py")):
        name = f"examples/{script.name}.txt"  # which a browser shows
        files.append(File.generated(config, name, abs_src_path=str(script)))
    return files


def on_page_markdown(markdown, **_):
    for script in (ROOT / "examples").glob("*.py"):
        markdown = markdown.replace(
            f"](../examples/{script.name})", f"](examples/{script.name}.txt)"
        )
    return markdown
