"""Text tables for the terminal."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from io import StringIO
from shutil import get_terminal_size


@dataclass(frozen=True)
class Table:
    """Cells are plain text, never markup. Columns in `numeric` are aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[str] = ()

    def __str__(self) -> str:
        from rich import box, console, table, text  # on first use, to keep the import short

        grid = table.Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
        shown = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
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
        width = max(get_terminal_size((160, 24)).columns, 120)
        terminal = console.Console(file=out, width=width, color_system=None, force_jupyter=False)
        terminal.print(grid, crop=False)
        return "\n".join(line.rstrip() for line in out.getvalue().splitlines())


def printable(text: str) -> str:
    """Replace control characters, which could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
