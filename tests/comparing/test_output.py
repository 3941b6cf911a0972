import csv
import json
import sys
from dataclasses import replace
from html.parser import HTMLParser

import pytest

import qpbridge as qb
from qpbridge.cli.main import main

HOSTILE = [
    '<script>alert("x")</script>',
    "=cmd|' /C calc'!A0",
    '"><img src=x onerror=1>',
    " @SUM(1);=2",
]
PROBLEM = qb.LSQ([[1, 0], [0, 1]], [2, -1], lb=0).with_names(x=HOSTILE[:2])


@pytest.fixture(scope="module")
def comparison():
    problems = dict.fromkeys([*HOSTILE, "\x1b[2J\udcff"], PROBLEM) | {
        "<b>cone": qb.SOCP([1, 0], [qb.Cone([[1, 0], [0, 1]], e=1)])
    }
    return qb.compare(problems | {"bad": "<i>.mps"}, ["osqp", "clarabel"], isolate=False, repeats=1)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(comparison, tmp_path):
    comparison.save(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "img", "link", "i"} & set(page.tags)
    assert not {"src", "href", "onerror"} & page.attributes
    sections = ["Performance profile", "Accuracy against time", "Success rates", "Routes"]
    assert [text for text in [*HOSTILE, "<i>.mps", *sections] if text not in page.text] == []
    assert page.tags.count("title") >= 11  # osqp has no answer for the cone


def test_names_stay_text_in_csv_and_on_the_terminal(comparison, tmp_path):
    comparison.save(tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["problem"] for row in rows[:8:2]] == [
        HOSTILE[0],
        f"'{HOSTILE[1]}",
        HOSTILE[2],
        f"'{HOSTILE[3]}",
    ]
    assert float(rows[-1]["objective"]) == pytest.approx(-1)
    assert "\x1b" not in (tmp_path / "runs.csv").read_text(encoding="utf-8") + str(comparison)

    qb.write(PROBLEM, tmp_path / "a.json")
    main(["solve", str(tmp_path / "a.json"), "-o", str(tmp_path / "x.csv")])
    assert f'"\'{HOSTILE[1]}"' in (tmp_path / "x.csv").read_text()


def test_json_and_pandas_have_every_run(comparison, tmp_path):
    comparison.save(tmp_path / "runs.json")
    runs = json.loads((tmp_path / "runs.json").read_text())["runs"]
    frame = comparison.to_pandas()
    assert list(frame.columns) == list(runs[0])
    assert (
        list(frame.status)
        == [run["status"] for run in runs]
        == ["optimal"] * 10 + ["skipped", "optimal"]
    )
    assert list(frame.objective[:10]) == pytest.approx([0.5] * 10)


def test_the_backend_s_time_and_ours_are_shown_apart(comparison, tmp_path):
    first = comparison.runs[0]
    assert (first.seconds, first.backend_seconds) == first.solution.timings
    runs = tuple(
        replace(run, seconds=0.005, backend_seconds=0.002) if run.solution else run
        for run in comparison.runs
    )
    several = replace(comparison, runs=runs)
    one = replace(several, runs=runs[:1], problems={first.problem: ""})
    for shown in (one, several):
        text = Page(shown._repr_html_()).text
        assert "msin backendin qpbridge" in text
        assert "5.002.003.00" in text
    overhead = several.to_pandas().overhead_seconds
    assert list(overhead.dropna()) == pytest.approx([0.003] * 11)  # one run was skipped
    several.save(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert "clarabel12.00 ms in backend18.00 ms in qpbridge" in text


def test_released_columns_keep_their_places(comparison, tmp_path):
    comparison.save(tmp_path / "runs.csv")
    header = (tmp_path / "runs.csv").read_text(encoding="utf-8").splitlines()[0]
    assert header.replace('"', "") == (
        "problem,backend,via,status,route,objective,primal,dual,gap,error,unrefined,seconds,"
        "backend_seconds,repeats,message,overhead_seconds,name,alone_status,alone_seconds,alone_error"
    )


def test_without_pandas_the_error_names_the_command(comparison, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(qb.BackendNotInstalledError, match="pip install pandas"):
        comparison.to_pandas()


def test_the_best_config_loads_again(tmp_path):
    options = {
        "osqp": {"rho": 0.5, "scaling": 5, "adaptive_rho": True},
        "cvxpy:SCS": {"a": 'é"\\\n'},
    }
    settings = {"options": options, "memory_limit": float("inf"), "refine": False, "tol": 1e-4}
    qb.compare(PROBLEM, "osqp", routes=["residual_slack"], output=tmp_path / "a.toml", **settings)
    assert qb.Config.load(tmp_path / "a.toml") == qb.Config(
        "osqp", via="residual_slack", **settings
    )


def test_notebooks(comparison):
    shown = [
        (qb.solve(PROBLEM), ["optimal", *HOSTILE[:2]]),
        (qb.solve(PROBLEM.replace(ub=-1)), ["infeasible"]),
        (qb.plan(PROBLEM, "osqp"), ["bounds_to_rows", "osqp"]),
        (qb.compare(PROBLEM, "nnls"), ["nnls", "0.5"]),
        (comparison, ["6/6", "<i>.mps"]),
        (qb.backends(), ["clarabel"]),
    ]
    for value, words in shown:
        page = Page(value._repr_html_())
        assert set(page.tags) <= {"table", "thead", "tbody", "tr", "th", "td", "p"}
        assert [word for word in words if word not in page.text] == []
