"""Tables for the terminal, for pages and for spreadsheets, in all of which text stays text."""

import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from io import StringIO
from itertools import zip_longest
from shutil import get_terminal_size
from textwrap import fill, wrap

# The width of what goes to a pipe or a file.
PIPED_WIDTH = 100


def width() -> int:
    on_screen = sys.stdout is not None and sys.stdout.isatty()
    return max(get_terminal_size().columns, 20) if on_screen else PIPED_WIDTH


def wrapped(line: str, indent: int) -> str:
    """Break a line between its words to fit the terminal, and indent what follows the first."""
    margin = " " * indent
    return fill(line, width(), subsequent_indent=margin, break_on_hyphens=False)


@dataclass(frozen=True)
class Table:
    """Cells are plain text, never markup. Columns in `numeric` are aligned right.

    A column with nothing in it is left out. Where the terminal is too narrow, the columns in
    `notes` go below the table, and then those in `minor` are left out, each in their order. A note
    that is in `minor` too waits for its turn there.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[str] = ()
    notes: Sequence[str] = ()
    minor: Sequence[str] = ()

    def __str__(self) -> str:
        from rich import cells  # on first use, to keep the import short

        rows = [[printable(cell) for cell in row] for row in self.rows]
        # Lines break between words if they can, so that no name or number is cut.
        widest, least = (
            [
                max(map(cells.cell_len, [name, *(part for row in rows for part in cut(row[k]))]))
                for k, name in enumerate(self.header)
            ]
            for cut in (str.splitlines, str.split)
        )
        shown, below, room = self._shown(), [], width()
        first = (name for name in self.notes if name not in self.minor)
        for k in (self.header.index(name) for name in (*first, *self.minor)):
            if k in shown and sum(widest[j] + 3 for j in shown) - 3 > room:
                shown.remove(k)
                own = [row for row in rows if row[k]] if self.header[k] in self.notes else []
                if own:
                    below.append(["", f"{self.header[k]}:"])
                below += [[wrapped(f"  {row[0]}: {row[k]}", 4)] for row in own]
        fits = sum(least[k] + 3 for k in shown) - 3 <= room
        sizes = _fitted([widest[k] for k in shown], [least[k] if fits else 1 for k in shown], room)

        def laid_out(row: Sequence[str]) -> Iterator[str]:
            columns = (
                wrap(row[k], size, break_on_hyphens=False)
                for k, size in zip(shown, sizes, strict=True)
            )
            for parts in zip_longest(*columns, fillvalue=""):
                padded = []
                for k, part, size in zip(shown, parts, sizes, strict=True):
                    space = " " * (size - cells.cell_len(part))
                    padded.append(space + part if self.header[k] in self.numeric else part + space)
                yield " | ".join(padded).rstrip()

        lines = [
            *laid_out([*map(printable, self.header)]),
            "-|-".join("-" * size for size in sizes),
        ]
        lines += [line for row in rows for line in laid_out(row)]
        return "\n".join([*lines, *(line for part in below for line in part)])

    def side_by_side(self) -> str:
        """Like `str`, for many columns: those that do not fit go on in a table below."""
        from rich.cells import cell_len

        sizes = [
            max(map(cell_len, cells)) + 3 for cells in zip(self.header, *self.rows, strict=True)
        ]
        parts: list[list[int]] = []
        for k in range(1, len(sizes)):
            if not parts or sum(sizes[j] for j in (*parts[-1], k)) - 3 > width():
                parts.append([0])
            parts[-1].append(k)
        cut = ([[row[k] for k in part] for row in (self.header, *self.rows)] for part in parts)
        return "\n\n".join(str(Table(header, rows, self.numeric)) for header, *rows in cut)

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


def _fitted(sizes: list[int], least: list[int], room: int) -> list[int]:
    """Narrow the widest columns until all fit, with three characters between each two."""
    sizes = [min(size, room) for size in sizes]
    for _ in range(sum(sizes) + 3 * (len(sizes) - 1) - room):
        k = max(range(len(sizes)), key=lambda k: sizes[k] * (sizes[k] > least[k]))
        sizes[k] = max(sizes[k] - 1, 1)
    return sizes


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
