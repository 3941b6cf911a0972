"""Files of answers: what `qpbridge solve` writes, and what `qpbridge check` reads."""

import csv
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from itertools import zip_longest
from typing import NamedTuple, Protocol

import numpy as np

from qpbridge.formats import json_text, mat, mat_reader, npz, storage
from qpbridge.formats.answer_order import are_alike, places_of
from qpbridge.formats.document import require_header
from qpbridge.formats.lines import LineError, limit, numbered, quoted, text_of
from qpbridge.formats.storage import PathLike
from qpbridge.formats.variables import readable
from qpbridge.problem import inputs
from qpbridge.problem.answers import require_length, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError
from qpbridge.problem.matrices import Vector
from qpbridge.problem.names import label
from qpbridge.problem.solution import NAMED_BY, Solution
from qpbridge.support.tables import as_csv

FORMAT, VERSION = "qpbridge-solution", 1

_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+\.\d*")
_QUOTED = r'"(?:[^"]|"")*+'
# A line that ends inside a quoted cell. A quote within an unquoted cell is plain text.
_OPEN_QUOTE = re.compile(rf'(?: *+(?:{_QUOTED}" *+|[^",;\t][^,;\t]*+)?[,;\t])*+ *{_QUOTED}')
_COLUMNS = ["part", "index", "name", "value"]

Document = dict[str, object]
_Entries = dict[float, tuple[str, float]]  # a name and a value, by index


class Conflict(Protocol):
    """What a file keeps of the result of `conflict`."""

    @property
    def members(self) -> tuple[NamedTuple, ...]: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def irreducible(self) -> bool: ...


def to_document(solution: Solution, conflict: Conflict | None = None) -> Document:
    """Return the fields of a solution under their own names."""
    document: Document = {"format": FORMAT, "version": VERSION}
    for name in Solution.__slots__:
        if not name.startswith("_"):
            document[name] = _as_groups(getattr(solution, name))
    if conflict is not None:
        members = zip(conflict.members, conflict.names, strict=True)
        document["conflict"] = {
            "members": [{**member._asdict(), "name": name} for member, name in members],
            "irreducible": conflict.irreducible,
        }
    return document


def _as_groups(value: object) -> object:
    if hasattr(value, "__dataclass_fields__"):
        value = asdict(value)  # type: ignore[call-overload]
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _as_groups(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_as_groups(item) for item in value]
    return str(value) if isinstance(value, str) else value


def _as_json(solution: Solution, conflict: Conflict | None) -> bytes:
    return json_text.dumps(to_document(solution, conflict)).encode()


def _arrays(solution: Solution) -> Document:
    """What arrays can hold: all but the lists of records."""
    document = to_document(solution)
    return {name: value for name, value in document.items() if name != "attempts"}


def _as_csv(solution: Solution, conflict: Conflict | None) -> bytes:
    rows: list[list[object]] = [[*_COLUMNS], ["status", "", "", str(solution.status)]]
    if solution.x is not None:
        rows.append(["objective", "", "", solution.objective])
        for part, block in NAMED_BY.items():
            for k, value in enumerate(getattr(solution, part).tolist()):
                name = "" if part == "z_cone" else label(solution.names, block, k)
                rows.append([part, k, name, value])
    return as_csv(rows).encode()


WRITERS: Mapping[str, Callable[[Solution, Conflict | None], bytes]] = {
    ".json": _as_json,
    ".csv": _as_csv,
    ".npz": lambda solution, _: npz.write_arrays(_arrays(solution)),
    ".mat": lambda solution, _: mat.write_variables(_arrays(solution)),
}


def write_solution(solution: Solution, conflict: Conflict | None, path: PathLike) -> None:
    with storage.about(path) as file:
        storage.store(file, storage.handler(file, WRITERS)(solution, conflict))


def read_answer(path: PathLike, problem: Problem, *, size_limits: bool = True) -> dict[str, Vector]:
    """Return x, and those multipliers that the file has."""
    with storage.reading(path, size_limits=size_limits) as file:
        found = storage.handler(file, _READERS)(storage.load(file))
        require_header(found, FORMAT, VERSION)
        given = {k: v for k, v in readable(found, NAMED_BY).items() if not inputs.is_empty(v)}
        if "x" not in given:
            status = f" (its status is {found['status']})" if "status" in found else ""
            raise FormatError(f"there is no x to check{status}")
        lengths, answer = sizes(problem), {}
        for part, value in given.items():
            values = require_length(part, inputs.unchecked_vector(part, value), lengths[part])
            answer[part] = _in_order(problem, part, values, _names_in(found, part))
        return answer


def _names_in(found: Document, part: str) -> list[str]:
    """A table names the entries of each part, and the other formats name each block."""
    groups = found.get("names")
    names = groups.get(part, groups.get(NAMED_BY[part])) if isinstance(groups, dict) else None
    return [] if inputs.is_empty(names) else list(map(str, np.ravel(np.array(names, object))))


def _in_order(problem: Problem, part: str, values: Vector, given: list[str]) -> Vector:
    """Put the entries where their names say, or leave them if there is nothing to match."""
    block = NAMED_BY[part]
    if not (own := getattr(problem.names, block)):
        # Names such as x3, which we write to MPS and LP, may have come back in another order.
        own = [label(problem.names, block, k) for k in range(len(values))]
        if part == "z_cone" or not are_alike(given, own):
            return values
    if not any(given):
        return values
    try:
        if len(given) != len(own):
            raise FormatError(f"there are {len(given)} names for {len(own)} entries")
        places = places_of(given, own, block)
    except FormatError as error:
        raise FormatError(f"{part}: {error}") from None
    lengths = problem.cones.sizes[places] if part == "z_cone" else 1
    return values[np.argsort(np.repeat(places, lengths), kind="stable")]


def holds_results(path: PathLike) -> bool:
    """Say whether a file is a solution or a comparison of ours, and so no problem."""
    with suppress(FormatError), storage.reading(path) as file:
        found = storage.handler(file, _READERS)(storage.load(file))
        return str(found.get("format")).startswith("qpbridge-")
    return False


def _from_json(data: bytes) -> Document:
    found = json_text.loads(text_of(data))
    return found if isinstance(found, dict) else {"x": found}


def _from_text(data: bytes) -> Document:
    """Read a table with our own columns in any order, or else just the entries of x."""
    lines = [(number, line) for number, line in numbered(text_of(data)) if line[0] != "#"]
    parts: dict[str, _Entries] = {name: {} for name in NAMED_BY}
    header, delimiter, start = _header(lines)
    for number, line in _records(lines[start:]) if header else lines:
        try:
            if header:
                _take_row(header, _cells(line, delimiter), delimiter, parts)
            else:
                for word in line.replace(",", " ").split():
                    parts["x"][len(parts["x"])] = "", limit(word)
        except (FormatError, csv.Error) as error:
            raise LineError(number, error) from None
    names: dict[str, list[str]] = {}
    found: Document = {"names": names}
    for part, entries in parts.items():
        if missing := set(range(len(entries))) - entries.keys():
            raise FormatError(f"{part}[{min(missing)}] is missing")
        names[part] = [entries[k][0] for k in range(len(entries))]
        found[part] = [entries[k][1] for k in range(len(entries))]
    return found


def _header(lines: list[tuple[int, str]]) -> tuple[list[str], str, int]:
    """Return the columns, their delimiter, and where the rows begin. A title may come first."""
    found = [k for k, (_, line) in enumerate(lines) if "value" in line.lower()]
    for k in found:
        delimiter = max(",;\t", key=lines[k][1].count)
        with suppress(csv.Error):
            header = [cell.lower() for cell in _cells(lines[k][1], delimiter)]
            if "value" in header and not {"index", "name"}.isdisjoint(header):
                return header, delimiter, k + 1
    if found:
        raise LineError(lines[found[0]][0], "a table needs the columns value, and index or name")
    return [], "", 0


def _records(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Join the lines of a quoted cell that has line breaks."""
    records: list[tuple[int, list[str]]] = []
    is_open = False
    for number, line in lines:
        if not is_open:
            records.append((number, []))
        records[-1][1].append(line)
        is_open = bool(_OPEN_QUOTE.fullmatch(f'"{line}' if is_open else line))
    return [(number, "\n".join(parts)) for number, parts in records]


def _cells(line: str, delimiter: str) -> list[str]:
    [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _take_row(
    header: list[str], cells: list[str], delimiter: str, parts: dict[str, _Entries]
) -> None:
    row = dict(zip_longest(header, cells, fillvalue=""))
    part = row.get("part", "x" if any(cells) else "").lower()
    if any(cells[len(header) :]) or part not in (*parts, "status", "objective", ""):
        raise FormatError(f"expected {', '.join(header)}, not {quoted(', '.join(cells))}")
    if (own := parts.get(part)) is not None:
        index = limit(row["index"]) if "index" in row else len(own)
        if index in own:
            raise FormatError(f"{part}[{row['index']}] is given twice")
        value = row["value"]
        if delimiter == ";" and "." not in value:  # as spreadsheets with a decimal comma write
            value = value.replace(",", ".", 1)
        elif _THOUSANDS.fullmatch(value):
            value = value.replace(",", "")
        own[index] = row.get("name", ""), limit(value)


_READERS: Mapping[str, Callable[[bytes], Document]] = {
    ".json": _from_json,
    ".csv": _from_text,
    ".txt": _from_text,
    ".npz": npz.read_arrays,
    ".mat": mat_reader.read_variables,
}
