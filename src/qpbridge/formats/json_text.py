"""Our own layout as JSON."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from math import inf, isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from qpbridge.formats.document import ARGUMENTS, from_document, sparse_parts, to_document
from qpbridge.formats.lines import LineError, line_at, text_of
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError, NonConvexError, ProblemError

# For people and for other programs.
_FREE_KEYS = ("note", "expect")

_NO_LIMIT = {"h": inf, "ub": inf, "h_lower": -inf, "lb": -inf}
_INFINITY = re.compile(r"\s*[+-]?inf(inity)?\s*", re.IGNORECASE | re.ASCII)

# A list of numbers lies at most this deep: cones, a cone, F, a row.
_DEEPEST = 4
# Anything deeper than this would exhaust the stack of what looks at it.
_DEEPEST_AT_ALL, _TOO_DEEP = 100, "lists or objects are nested too deeply"


def read_json(data: bytes) -> Problem:
    text = text_of(data)
    try:
        document = loads(text)
        if not isinstance(document, dict):
            raise FormatError('a problem is an object, such as {"P": [[2]], "q": [-1], "lb": 0}')
        for key in sorted(document.keys() & ARGUMENTS):
            document[key] = _numbers(key, document[key], _NO_LIMIT.get(key), 0)
        return from_document({k: v for k, v in document.items() if k not in _FREE_KEYS})
    except (LineError, NonConvexError):
        raise
    except (FormatError, ProblemError) as error:
        # Messages start with the key at fault, where there is one.
        key = re.split(r"[ .:\[]", str(error), maxsplit=1)[0]
        places = [m.start() for m in islice(re.finditer(rf'"{re.escape(key)}"\s*:', text), 5)]
        place = min(places, key=lambda k: text.count("{", 0, k) - text.count("}", 0, k), default=0)
        raise LineError(line_at(text, place), error) from None


def write_json(problem: Problem) -> bytes:
    return dumps(to_document(problem)).encode()


def loads(text: str) -> object:
    try:
        # Whole numbers of thousands of digits would take quadratic time.
        document = json.loads(text, object_pairs_hook=_distinct, parse_int=float)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the file is cut off" if cut else f"{error.msg}, at column {error.colno}"
        raise LineError(error.lineno, f"not valid JSON: {cause}") from None
    except RecursionError:
        raise FormatError(_TOO_DEEP) from None
    level: list[Any] = [document]
    for _ in range(_DEEPEST_AT_ALL):
        groups = [
            item.values() if type(item) is dict else item
            for item in level
            if type(item) in (list, dict)
        ]
        if not groups:
            return document
        level = [item for group in groups if {list, dict} & set(map(type, group)) for item in group]
    raise FormatError(_TOO_DEEP)


def dumps(document: Mapping[str, object]) -> str:
    """Return strict JSON with a line for each key and each row. Infinity is "inf"; NaN is null."""
    return _laid_out(_plain(document), "") + "\n"


def _distinct(pairs: list[tuple[str, object]]) -> dict[str, object]:
    result = dict(pairs)
    if len(result) < len(pairs):
        raise FormatError(f"{Counter(k for k, _ in pairs).most_common(1)[0][0]} is given twice")
    return result


def _numbers(key: str, value: object, no_limit: float | None, depth: int) -> object:
    """Read "inf", and null among limits. Refuse what NumPy would take for a number by mistake."""
    if depth > _DEEPEST:
        raise FormatError(f"{key} is nested too deeply")
    if isinstance(value, list):
        if set(map(type, value)) <= {float}:
            return value
        return [_numbers(key, item, no_limit, depth + 1) for item in value]
    if isinstance(value, dict):
        return {name: _numbers(key, item, None, depth + 1) for name, item in value.items()}
    if isinstance(value, str) and _INFINITY.fullmatch(value):
        return float(value)
    if isinstance(value, str | bool):
        raise FormatError(f"{key} holds {json.dumps(value)[:60]}, which is not a number")
    return no_limit if value is None and depth else value


def _plain(value: object) -> object:
    if isinstance(value, sp.csr_array) or (
        isinstance(value, np.ndarray) and value.ndim == 2 and not len(value)
    ):
        value = sparse_parts(mx.sparse(value))
    if isinstance(value, np.ndarray | np.generic):
        if np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not isfinite(value):
        return str(value) if value == value else None
    return value


def _laid_out(value: object, margin: str) -> str:
    inner = margin + "  "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()]
        brackets = "{}"
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        items, brackets = [json.dumps(item) for item in value], "[]"
    else:
        return json.dumps(value)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{margin}{brackets[1]}"
