"""What holds for every format: encodings, gzip, limits, cut-off files, atomic writes, fuzzing."""

import gzip
import os
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import fuzz
import qpbridge as qb
from helpers import assert_same_problem
from qpbridge.formats import limits
from samples import CBF_PROBLEM, MPS, MPS_PROBLEM, TEXTS

SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252", "replace"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: re.sub(' +(?=[^\\n"]*(\\n|$))', "\t", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
    "two gzips": lambda text: gzip.compress(text[:99].encode()) + gzip.compress(text[99:].encode()),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("extension", TEXTS)
def test_files_as_people_save_them(tmp_path, extension, saved_as):
    text, expected = TEXTS[extension]
    path = tmp_path / f"A{extension.upper()}"
    path.write_bytes(SAVED_AS[saved_as](text))
    assert_same_problem(qb.read(path), expected)


@pytest.mark.parametrize("change", [str.lower, lambda text: re.sub(r"(?<=\d)e", "D", text)])
@pytest.mark.parametrize("extension", [".mps", ".cbf", ".qplib"])
def test_lower_case_and_fortran_exponents(tmp_path, extension, change):
    text, expected = TEXTS[extension]
    (tmp_path / f"a{extension}").write_bytes(change(text).encode())
    assert_same_problem(qb.read(tmp_path / f"a{extension}"), expected)


def test_names_in_the_windows_code_page(tmp_path):
    (tmp_path / "a.mps").write_bytes(MPS.replace("link", "coût€").encode("cp1252"))
    assert qb.read(tmp_path / "a.mps").names.A == ("coût€",)


@pytest.mark.parametrize("name", ["a.mps", "a.lp", "a.cbf", "a.json", "a.mat", "a.npz", "a.mps.gz"])
def test_no_part_of_a_file_that_we_wrote_reads_as_a_problem(tmp_path, name):
    path = tmp_path / name
    qb.write(CBF_PROBLEM if "cbf" in name else MPS_PROBLEM, path)
    whole = path.read_bytes()
    for length in range(len(whole if "gz" in name or "npz" in name else whole.rstrip())):
        path.write_bytes(whole[:length])
        with pytest.raises(qb.FormatError, match=name):
            qb.read(path)


def bombs(folder):
    zeros = np.zeros(2**24)
    np.savez_compressed(folder / "a.npz", q=zeros)
    savemat(folder / "a.mat", {"q": zeros}, do_compression=True)
    (folder / "a.mps.gz").write_bytes(gzip.compress(zeros.tobytes(), 1))
    with (folder / "a.cbf").open("wb") as file:
        file.truncate(zeros.nbytes)
    return sorted(folder.iterdir())


def test_sizes_past_the_limit_are_refused_before_allocating(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 2**26)
    for path in bombs(tmp_path):
        tracemalloc.start()
        try:
            with pytest.raises(qb.FormatError, match=f"more than the limit of {2**26} bytes"):
                qb.read(path)
            assert tracemalloc.get_traced_memory()[1] < 2**25, path.name
        finally:
            tracemalloc.stop()


OVERSIZED = {
    "a.cbf": "VER\n3\nOBJSENSE\nMIN\nVAR\n1500000 1\nL+ 1500000\n",
    "a.json": '{"P": {"shape": [15e5, 15e5], "rows": [], "columns": [], "values": []}}',
    "b.json": '{"format": "qpbridge", "q": [1], "h": 1, '
    '"G": {"shape": [15e5, 1], "rows": [], "columns": [], "values": []}}',
    "a.qplib": "big\nLCB\nminimize\n1500000\n1\n0\n0\n1e20\n0\n0\n1\n0\n0\n0\n0\n0\n0\n0\n",
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_size_that_is_only_declared_needs_the_flag(tmp_path, name):
    (tmp_path / name).write_text(OVERSIZED[name])
    with pytest.raises(qb.FormatError, match=r"1500000, far more than .* size_limits=False"):
        qb.read(tmp_path / name)
    problem = qb.read(tmp_path / name, size_limits=False)
    assert max(problem.n, len(problem.h)) == 1_500_000


def test_many_declarations_add_up(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DECLARATIONS", 3)
    cone = '{"F": {"shape": [1, 1e6], "rows": [], "columns": [], "values": []}}'
    (tmp_path / "a.json").write_text(f'{{"cones": [{", ".join([cone] * 4)}]}}')
    with pytest.raises(qb.FormatError, match="sizes that add up"):
        qb.read(tmp_path / "a.json")


@pytest.mark.parametrize("start", ["", "# Written by qpbridge"])
def test_blank_lines_that_unpack_without_end(tmp_path, monkeypatch, start):
    monkeypatch.setattr(limits, "FREELY_UNPACKED", 2**20)
    (tmp_path / "a.mps.gz").write_bytes(gzip.compress(f"{start}{chr(10) * 2**24}{MPS}".encode()))
    with pytest.raises(qb.FormatError, match="unpack to more than the limit"):
        qb.read(tmp_path / "a.mps.gz")
    if not start:
        assert_same_problem(qb.read(tmp_path / "a.mps.gz", size_limits=False), MPS_PROBLEM)


@pytest.mark.parametrize("packing", ["", ".gz"])
@pytest.mark.parametrize("extension", [".json", ".npz", ".mat", ".cbf", ".mps", ".lp"])
def test_our_own_files_open_however_little_they_hold(tmp_path, monkeypatch, extension, packing):
    monkeypatch.setattr(limits, "FREELY_UNPACKED", 1000)
    monkeypatch.setattr(limits, "FREELY_DECLARED", 1000)
    n, path = 50_000, tmp_path / f"a{extension}{packing}"
    problems = [qb.QP(None, np.zeros(n), lb=0)]
    if extension in (".json", ".npz", ".mat"):
        problems.append(qb.LSQ(sp.eye(1, n), [1], G=sp.eye(1, n), h=1))
    for problem in problems:
        qb.write(problem, path)
        assert qb.read(path).n == n


def test_a_file_that_could_not_be_read_again_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 400)
    with pytest.raises(qb.FormatError, match="more than the limit"):
        qb.write(MPS_PROBLEM, tmp_path / "a.json.gz")


@pytest.mark.parametrize(
    ("problem", "name", "cause"),
    [
        (qb.SOCP(1, qb.Cone(1, e=1e20)), "a.mps", "reads as infinite"),
        (qb.QP(1, 1, 1, 0, h_lower=1), "a.mps", "row 0 of G, whose limits cross"),
        (MPS_PROBLEM, "a.cbf", "CBF cannot hold a quadratic objective"),
        (qb.QP(None, 1, lb=np.inf), "a.cbf", "CBF cannot hold a lower limit of inf"),
        (MPS_PROBLEM, "a.qplib", "must end in"),
    ],
)
def test_what_a_format_cannot_hold_leaves_the_old_file(tmp_path, problem, name, cause):
    (tmp_path / name).write_text("old")
    with pytest.raises(qb.FormatError, match=cause):
        qb.write(problem, tmp_path / name)
    assert (tmp_path / name).read_text() == "old"


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qb.FormatError, match=r"a\.json: No space left"):
        qb.write(MPS_PROBLEM, tmp_path / "a.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "old")]


def test_wrong_arguments(tmp_path):
    with pytest.raises(qb.ProblemError, match="expected an LSQ, QP or SOCP"):
        qb.write(tmp_path / "a.json", MPS_PROBLEM)
    with pytest.raises(qb.FormatError, match="expected the path of a file"):
        qb.read(MPS_PROBLEM)
    with pytest.raises(qb.FormatError, match="is a folder"):
        qb.read(tmp_path)


@pytest.mark.parametrize("extension", fuzz.EXTENSIONS)
def test_a_sample_of_mutated_files(tmp_path, extension):
    outcomes = fuzz.run(tmp_path, extension, 400)
    assert outcomes.keys() == {"read", "refused"}
