import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import qpbridge as qb
from helpers import ROOT

PROBLEM = qb.QP([[2, 1], [1, 2]], [-3, -3], [1, 1], 1, lb=0)
TOML = """\
# Réglages
backend = ["osqp", "clarabel"]
tol = 1e-6

[options.osqp]
rho = 0.5
"""
EXPECTED = qb.Config(["osqp", "clarabel"], tol=1e-6, options={"osqp": {"rho": 0.5}})


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def test_precedence(tmp_path, monkeypatch):
    assert qb.solve(PROBLEM).backend == "active_set"
    monkeypatch.setenv("QPBRIDGE_CONFIG", str(written(tmp_path / "a.toml", 'backend = "osqp"')))
    assert qb.solve(PROBLEM).backend == "osqp"
    monkeypatch.setenv("QPBRIDGE_BACKEND", "quadprog, osqp")
    assert qb.solve(PROBLEM).backend == "quadprog"
    with qb.use(qb.Config(backend="clarabel")):
        assert qb.solve(PROBLEM).backend == "clarabel"
        assert qb.solve(PROBLEM, config=qb.Config(tol=1e-6)).backend == "clarabel"
        assert qb.solve(PROBLEM, config={"backend": "osqp"}).backend == "osqp"
        assert qb.solve(PROBLEM, "auto", config=qb.Config("osqp")).backend == "active_set"
    assert qb.solve(PROBLEM).backend == "quadprog"


def test_blocks_nest_merge_options_and_unwind():
    with qb.use(backend="osqp", options={"osqp": {"rho": 1.0, "max_iter": 1}}):
        with qb.use(time_limit=0, options={"osqp": {"rho": 2.0}}) as inner:
            assert inner.options == {"osqp": {"rho": 2.0, "max_iter": 1}}
            assert qb.solve(PROBLEM, time_limit=None).attempts[0].iterations == 1
        with pytest.raises(KeyError), qb.use(backend="clarabel"):
            raise KeyError
        assert qb.plan(PROBLEM).backend == "osqp"


def test_a_block_stays_in_its_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with qb.use(backend="osqp"):
            assert pool.submit(qb.solve, PROBLEM).result().backend == "active_set"


def test_an_edited_file_is_read_again(tmp_path):
    for backend in ("osqp", "clarabel"):
        path = written(tmp_path / "a.toml", f'backend = "{backend}"')
        assert qb.solve(PROBLEM, config=path).backend == backend


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding, ending):
    path = written(tmp_path / "a.toml", TOML.replace("\n", ending), encoding)
    assert qb.Config.load(path) == EXPECTED


def test_pyproject(tmp_path):
    table = TOML.replace("[options", "[tool.qpbridge.options")
    path = written(tmp_path / "pyproject.toml", f'[project]\nname = "x"\n[tool.qpbridge]\n{table}')
    assert qb.Config.load(path) == EXPECTED
    with pytest.raises(qb.ConfigError, match=r"no \[tool.qpbridge\]"):
        qb.Config.load(written(path, '[project]\nname = "x"'))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerance": 1e-6}, "unknown setting 'tolerance'; did you mean 'tol'"),
        ({"solver": "osqp"}, "did you mean 'backend'"),
        ({"backend": "OSQP"}, "unknown backend 'OSQP'; did you mean 'osqp'"),
        ({"backend": ["osqp", "qqq"]}, "the choices are: active_set"),
        ({"backend": "mosek"}, "write 'cvxpy:MOSEK' or 'qpsolvers:mosek'"),
        ({"eps_abs": 1e-6}, r'goes in options, as in \{"osqp": \{"eps_abs"'),
        ({"backend": "osqp:fast"}, "did you mean 'osqp'"),
        ({"backend": []}, "a name or a list of names"),
        ({"via": ["normal_equation"]}, "did you mean 'normal_equations'"),
        ({"options": {"osqpp": {}}}, "did you mean 'osqp'"),
        ({"options": {"rho": 1.0}}, "a table for each backend"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"tol": float("nan")}, "tol must be"),
        ({"tol": "1e-6"}, "tol must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"max_iter": 1.5}, "max_iter must be a positive whole number"),
        ({"threads": True}, "threads must be"),
        ({"verbose": "yes"}, "verbose must be true or false"),
    ],
)
def test_wrong_settings(settings, message):
    for call in (qb.Config, lambda **given: qb.solve(PROBLEM, **given)):
        with pytest.raises(qb.ConfigError, match=message):
            call(**settings)


def test_a_file_takes_what_the_command_line_takes(tmp_path):
    text = """
        backend = "OSQP, Clarabel"
        time-limit = "2min"
        memory_limit = "4 GiB"
        tol = "1e-6"
        max_iter = "50"
        via = "scale,presolve"
        [options.OSQP]
        rho = 0.5
    """
    assert qb.Config.load(written(tmp_path / "a.toml", text)) == qb.Config(
        ["osqp", "clarabel"], time_limit=120, memory_limit=2**32, tol=1e-6, max_iter=50,
        via=["scale", "presolve"], options={"osqp": {"rho": 0.5}},
    )  # fmt: skip
    for text, cause in (
        ('time_limit = "soon"', "time_limit: 'soon' is not a time"),
        ("time_limit = 1\ntime-limit = 2", "given twice"),
    ):
        with pytest.raises(qb.ConfigError, match=cause):
            qb.Config.load(written(tmp_path / "a.toml", text))


@pytest.mark.parametrize("line", ['backend = "osqp"', "tol = 1e-6", "refine = false"])
def test_a_setting_below_a_table_of_options_is_a_warning(tmp_path, line):
    text = f"[options.osqp]\nmax_iter = 50\ntime_limit = 1.0\n{line}"
    with pytest.warns(UserWarning, match=f"^{line.split()[0]} is a setting of qpbridge") as caught:
        qb.Config.load(written(tmp_path / "a.toml", text))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("backend", "name", "value", "cause"),
    [
        ("osqp", "rho", "big", "wrong type"),
        ("osqp", "rho", -1, "refuses it"),
        ("osqp", "max_iter", 2.5, "wrong type"),
        ("clarabel", "max_iter", -1, "refuses it"),
        ("clarabel", "direct_solve_method", "guess", "refuses it"),
        ("piqp", "eps_abs", "1e-6", "without quotes"),
        ("piqp", "eps_abs", -1.0, "refuses it"),
        ("daqp", "primal_tol", "tight", "wrong type"),
        ("proxqp", "rho", [1], "wrong type"),
        ("highs", "time_limit", "soon", ""),
        ("cvxpy:OSQP", "rho", "big", ""),
    ],
)
def test_a_value_that_a_backend_refuses_is_no_failed_run(backend, name, value, cause):
    options = {backend: {name: value}}
    with pytest.raises(qb.ConfigError, match=f"(?s){name}.*{cause}"):
        qb.solve(PROBLEM, [backend, "active_set"], options=options)
    with pytest.raises(qb.ConfigError, match=name):
        qb.prepare(PROBLEM, backend, options=options).solve()


@pytest.mark.parametrize("call", [qb.solve, qb.prepare, qb.plan, qb.solve_batch])
def test_arrays_in_place_of_a_problem(call):
    with pytest.raises(qb.ProblemError, match=r"state the problem first, as in qb\.QP"):
        call(PROBLEM.P, PROBLEM.q)


def test_errors_name_their_source(tmp_path, monkeypatch):
    with pytest.raises(qb.ConfigError, match=r"a\.toml: .*line 2"):
        qb.Config.load(written(tmp_path / "a.toml", "tol = 1e-6\nbackend = osqp"))
    with pytest.raises(qb.ConfigError, match=r"a\.toml: unknown setting 'backnd'"):
        qb.Config.load(written(tmp_path / "a.toml", 'backnd = "osqp"'))
    monkeypatch.setenv("QPBRIDGE_BACKEND", "clarabell")
    with pytest.raises(qb.ConfigError, match=r"QPBRIDGE_BACKEND: .*'clarabel'"):
        qb.solve(PROBLEM)
    monkeypatch.setenv("QPBRIDGE_CONFIG", str(tmp_path / "absent.toml"))
    with pytest.raises(qb.ConfigError, match=r"absent\.toml: No such file"):
        qb.solve(PROBLEM)


def test_a_config_can_be_pickled():
    assert pickle.loads(pickle.dumps(EXPECTED)) == EXPECTED


@pytest.mark.parametrize("backend", ["osqp", "clarabel", "quadprog"])
def test_one_unchanged_script_runs_on_the_backend_in_the_file(tmp_path, backend):
    path = written(tmp_path / "solver.toml", f'backend = "{backend}"')
    command = [sys.executable, ROOT / "examples/projection.py"]
    text = subprocess.check_output(command, env=os.environ | {"QPBRIDGE_CONFIG": str(path)})
    assert text.decode().strip() == f"optimal on {backend}: x = [0.75 0.25 0.  ]"
