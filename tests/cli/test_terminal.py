"""The command in a terminal: widths, units, the status line, and Ctrl-C."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import qpbridge as qb
from qpbridge.cli import arguments
from qpbridge.cli.main import main
from qpbridge.support import tables
from qpbridge.testing import planted

pty = pytest.importorskip("pty")


@pytest.fixture
def path(tmp_path):
    qb.write(planted("lsq").problem, tmp_path / "a.json")
    return str(tmp_path / "a.json")


@pytest.mark.parametrize("width", [40, 60, 80, 100, 200])
def test_tables_and_plans_fit(monkeypatch, width):
    monkeypatch.setattr(tables, "PIPED_WIDTH", width)
    problem = planted("lsq").problem
    one, many = qb.compare(problem, repeats=1), qb.compare([problem] * 2, "osqp", isolate=False)
    for shown in (one, many, qb.backends(), qb.plan(problem, "nnls")):
        assert max(map(len, str(shown).splitlines())) <= width
    for fact in ("quadprog", "skipped", "ldp_to_nnls", "inequalities"):
        assert fact in str(one)


def test_a_name_that_is_wider_than_the_terminal_is_kept_whole():
    lines = str(tables.Table(("name", "value"), [("é" * 250, "1.5")], ("value",))).splitlines()
    assert max(map(len, lines)) == 100
    assert "".join(lines).count("é") == 250
    assert lines[2].endswith(" 1.5")


@pytest.mark.parametrize(
    ("flag", "text", "value"),
    [
        ("--time-limit", "10s", 10),
        ("--time-limit", "1e1", 10),
        ("--time-limit", "250 ms", 0.25),
        ("--time-limit", "1.5min", 90),
        ("--time-limit", "inf", np.inf),
        ("--memory-limit", "2GB", 2e9),
        ("--memory-limit", "2e9", 2e9),
        ("--memory-limit", "512 MiB", 2**29),
        ("--memory-limit", "4g", 4e9),
        ("--backend", "OSQP,Auto,CVXPY:SCS", ["osqp", "auto", "cvxpy:SCS"]),
    ],
)
def test_values_as_people_type_them(flag, text, value):
    given = arguments.parser().parse_args(["solve", "a.mps", flag, text])
    assert getattr(given, flag[2:].replace("-", "_")) == value


@pytest.mark.parametrize("given", [["--time-limit", "10GB"], ["--memory-limit", "2,5GB"]])
def test_a_wrong_unit(given, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "a.mps", *given])
    assert "such as" in capsys.readouterr().err


def test_via_alone_lists_the_passes(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--via"])
    assert "normal_equations | P = C'C" in capsys.readouterr().out


def test_the_flag_lifts_the_limits(tmp_path, capsys):
    (tmp_path / "a.cbf").write_text("VER\n3\nOBJSENSE\nMIN\nVAR\n1000001 1\nL+ 1000001\n")
    assert main(["check", str(tmp_path / "a.cbf")]) == 2
    assert "--no-size-limits" in capsys.readouterr().err
    assert main(["check", str(tmp_path / "a.cbf"), "--no-size-limits"]) == 0


@pytest.mark.parametrize("key", ["x", "format", "status"])
@pytest.mark.parametrize("depth", [101, 900, 100_000])
def test_a_deeply_nested_answer(path, tmp_path, capsys, key, depth):
    (tmp_path / "answer.json").write_text(f'{{"{key}": {"[" * depth}{"]" * depth}}}')
    assert main(["check", path, str(tmp_path / "answer.json")]) == 2
    assert "nested too deeply" in capsys.readouterr().err


# A backend that never returns, holds the GIL, and takes Ctrl-C for itself, as real ones may.
STUCK = """
import ctypes, signal, sys
from qpbridge.cli.main import main
from qpbridge_adapters.clarabel import Clarabel

def stuck(*_):
    library = ctypes.PyDLL(None)
    library.signal(signal.SIGINT, ctypes.c_void_p(signal.SIG_IGN))
    library.usleep(200_000)
    library.write(1, b"stuck\\n", 6)
    mutex = ctypes.create_string_buffer(128)
    library.pthread_mutex_init(mutex, None)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)

Clarabel.run = Clarabel.solve = stuck
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


def test_a_stuck_backend_is_shown_and_ctrl_c_ends_it(path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", STUCK, "solve", path, "-b", "clarabel"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs) as process:
        try:
            assert process.stdout.readline() == b"stuck\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
    shown = os.read(ours, 10_000).decode()
    os.close(ours)
    os.close(theirs)
    assert "solving on normal_equations" in shown
    assert "Traceback" not in shown
