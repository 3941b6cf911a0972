"""Tables for the terminal, for pages and for spreadsheets, in all of which text stays text."""

import sys
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from io import StringIO
from shutil import get_terminal_size


@dataclass(frozen=True)
class Table:
    """Cells are plain text, never markup. Columns in `numeric` are aligned right.

    A column with nothing in it is left out.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[str] = ()

    def __str__(self) -> str:
        from rich import box, console, table, text  # on first use, to keep the import short

        grid = table.Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
        shown = self._shown()
        for k in shown:
            name = self.header[k]
            # Lines break between words only, so that no name or number is ever cut.
            words = [name, *(word for row in self.rows for word in row[k].split())]
            grid.add_column(
                name,
                justify="right" if name in self.numeric else "left",
                no_wrap=name in self.numeric,
                min_width=max(map(len, words)),
            )
        for row in self.rows:
            grid.add_row(*(text.Text(printable(row[k])) for k in shown))
        out = StringIO()
        # In a pipe or a file, each row stays on one line.
        on_screen = sys.stdout is not None and sys.stdout.isatty()
        width = max(get_terminal_size().columns, 120) if on_screen else 10_000
        terminal = console.Console(file=out, width=width, color_system=None, force_jupyter=False)
        terminal.print(grid, crop=False)
        return "\n".join(line.rstrip() for line in out.getvalue().splitlines())

    def html(self) -> str:
        shown = self._shown()
        sides = ["right" if name in self.numeric else "left" for name in self.header]

        def line(tag: str, cells: Sequence[str]) -> str:
            parts = (
                f'<{tag} style="text-align:{sides[k]}">{escaped(cells[k])}</{tag}>' for k in shown
            )
            return f"<tr>{''.join(parts)}</tr>\n"

        body = "".join(line("td", row) for row in self.rows)
        # The classes keep a notebook from typesetting what stands between two dollar signs.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">\n'
            f"<thead>{line('th', self.header)}</thead>\n<tbody>{body}</tbody>\n</table>\n"
        )

    def _shown(self) -> list[int]:
        return [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]


def printable(text: str) -> str:
    """Replace control characters, which could steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def escaped(text: str) -> str:
    """Return text for an HTML element or attribute."""
    from html import escape

    return escape(printable(text))


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return CSV. Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    import csv

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = printable(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text

    out = StringIO()
    # Text is always quoted, so that a spreadsheet that splits at semicolons starts no cell in it.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(cell, row) for row in rows)
    return out.getvalue()
