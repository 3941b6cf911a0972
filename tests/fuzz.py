"""Seeded mutations of generated files. For a long run: python tests/fuzz.py 50000

A mutant must be refused with our own error, or give a problem that survives a round trip.
"""

import random
import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import qpbridge as qb
from helpers import assert_same_problem
from qpbridge.testing import planted
from samples import TEXTS

EXTENSIONS = [".mps", ".lp", ".qplib", ".cbf", ".json", ".mat", ".npz", ".mps.gz"]
WORDS = re.findall(
    rb"\S+",
    b"""0 -1 1e308 -1e308 1e999 1e19 nan inf -inf 99999999999 3.5 null true [] {} [[]] "" "inf"
    N E FR UP FX MI RHS RANGES QMATRIX ENDATA OBJSENSE OBJNAME QSECTION MAX 'MARKER' $ *
    QR Q L= CON VAR # QCMATRIX CSECTION RQUAD QUAD _cone_0
    + - [ ] ^ / : <= >= = free End st Bounds""",
)


def originals(folder, extension):
    kinds = {".mps": ["qp", "lp", "socp"], ".mps.gz": ["qp"], ".cbf": ["lp", "socp"], ".qplib": []}
    files = [TEXTS[extension][0].encode()] if extension in TEXTS else []
    for kind in kinds.get(extension, ["lsq", "qp", "socp"]):
        problem = planted(kind, n=4, singular=kind == "socp", sparse=kind != "qp").problem
        qb.write(problem.with_names(x=list("abcd")), folder / f"original{extension}")
        files.append((folder / f"original{extension}").read_bytes())
    if extension == ".mps":
        qb.write(problem, folder / "original.mps", cones="csection")
        files.append((folder / "original.mps").read_bytes())
    return files


def mutated(data, rng, is_text):
    for _ in range(rng.choice([1, 1, 2, 4])):
        unit = rng.choice([rb"(?s).", rb"[\w.+=-]+|\W", rb".*\n|.+"]) if is_text else rb"(?s)."
        parts = re.findall(unit, data) or [b""]
        i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
        new = rng.choice(WORDS) if is_text and rng.random() < 0.8 else rng.randbytes(1)
        choices = [[new], [new], [parts[j]], [], [parts[i], parts[j]]]
        parts[i : i + 1] = rng.choice(choices if is_text else choices[:3] * 9 + choices)
        data = b"".join(parts)
    return data


def run(folder, extension, count):
    files, path, outcomes = originals(folder, extension), folder / f"mutant{extension}", Counter()
    for seed in range(count):
        rng = random.Random(seed)
        path.write_bytes(mutated(rng.choice(files), rng, extension in TEXTS))
        try:
            with warnings.catch_warnings(action="error"):
                warnings.filterwarnings("ignore", ".* (is not symmetric|has a second set)")
                problem = qb.read(path)
            qb.write(problem, folder / "again.json")
            assert_same_problem(qb.read(folder / "again.json"), problem)
            outcomes["read"] += 1
        except (qb.FormatError, qb.NonConvexError) as error:
            outcomes["refused" if str(error).startswith(str(path)) else f"{seed}: {error}"] += 1
        except Exception as error:  # noqa: BLE001
            outcomes[f"{seed}: {error!r:.200}"] += 1
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or EXTENSIONS:
            print(name, dict(run(Path(scratch), name, int(sys.argv[1]))), flush=True)
