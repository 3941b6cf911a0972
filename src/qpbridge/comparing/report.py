"""A comparison as one HTML page, which loads nothing and runs no script."""

from collections.abc import Mapping, Sequence
from itertools import groupby

from qpbridge.comparing import charts, tables
from qpbridge.comparing.ranking import Standing, verdict
from qpbridge.comparing.runs import Run
from qpbridge.solving.config import Config
from qpbridge.support.tables import escaped

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>qpbridge comparison</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff; margin: 0 auto;
  max-width: 1140px; padding: 8px 24px 40px; overflow-wrap: break-word }
h1 { font-size: 24px; margin-bottom: 4px } h2 { font-size: 17px; margin: 22px 0 6px }
p { margin: 4px 0; color: #4d5966 } p.alert { color: #a33a00 }
pre { background: #f1f4f7; padding: 8px 12px; margin: 6px 0; overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 10px; border-bottom: 1px solid #e1e6eb; vertical-align: top }
td[style*=right] { white-space: nowrap }
.pair { display: flex; flex-wrap: wrap; gap: 0 36px } .pair > * { flex: 1 1 420px; min-width: 0 }
.wide, details { overflow-x: auto } summary { cursor: pointer; padding: 2px 0 }
svg text { font-size: 12px; fill: #4d5966 } .grid { stroke: #e1e6eb }
.tol { stroke: #4d5966; stroke-dasharray: 4 4 }
.legend { list-style: none; padding: 0; margin: 6px 0; display: flex; flex-wrap: wrap; gap: 0 18px }
.bars { display: grid; grid-template-columns: auto 1fr; gap: 5px 12px; font-size: 14px }
.bar { display: flex; color: #fff; white-space: nowrap }
.bar span { overflow: hidden; text-overflow: ellipsis; text-indent: 6px; background: #b8480a }
.bar .optimal, .bar .infeasible, .bar .unbounded { background: #1b7a5e }
.bar .skipped { background: #dde2e7; color: #4d5966 } .bar .failed { background: #8f1d2c }
.bar .backend { background: #0072b2 } .bar .qpbridge { background: #5d6b7a }
</style>
<h1>qpbridge comparison</h1>"""


def page(
    problems: Mapping[str, str],
    all_runs: Sequence[Run],
    ranked: Sequence[Standing],
    config: Config,
    notes: Sequence[str],
    best_toml: str,
    about: Sequence[str],
) -> str:
    count = len(problems)
    limit = "no time limit" if config.time_limit is None else f"{config.time_limit:g} s a solve"
    noun = "problem" if count == 1 else "problems"
    setting = (
        f"{count} {noun}, tol {config.tol:g}, {limit}. Solved means optimal, "
        "infeasible or unbounded, checked on the original problem. " + tables.legend(config.tol)
    )
    parts = [_HEAD, *(f"<p>{escaped(line)}</p>" for line in (setting, *about))]
    parts += [f'<p class="alert">{escaped(note)}</p>' for note in notes]
    if ranked:
        best = "\n".join(map(escaped, best_toml.splitlines()))
        parts += [
            f"<h2>Best choice, as a config file</h2><p>{escaped(verdict(ranked))}</p>",
            f"<pre>{best}</pre>",
            _pair(
                (
                    "Performance profile, through qpbridge",
                    charts.performance_profile(ranked, count),
                ),
                (
                    "Accuracy against time, each solver alone",
                    charts.accuracy_against_time(ranked, config.tol),
                ),
            ),
            charts.legend(ranked),
            "<p>A curve that rises early is fast, and one that ends high is reliable. Each dot is "
            "one run; for a hollow one, the solver itself claimed no success.</p>",
            f"<h2>Standings</h2>{_wide(tables.of_standings(ranked, count).html())}",
            "<p>Alone, solved means that the solver itself claimed the checked status. Its error "
            "and its time are medians.</p>",
            "<h2>Where the time goes</h2>",
            f'<div class="bars">{"".join(map(_time_bar, ranked))}</div>',
            "<p>Shares of the total time on the problems that each solved. The backend's includes "
            "handing the data over; qpbridge's is planning, passes, refinement and the check. "
            "Where refinement is cheap, a backend is asked only for a rough answer. So compare "
            "the solvers themselves by their runs alone.</p>",
            "<h2>Success rates</h2>",
            f'<div class="bars">{"".join(_bar(standing, count) for standing in ranked)}</div>',
            f"<h2>Routes</h2>{_wide(tables.of_routes(ranked).html())}<h2>Runs</h2>",
        ]
    for name, runs in groupby(all_runs, lambda run: run.problem):
        summary = f"<summary><b>{escaped(name)}</b>: {escaped(problems[name])}</summary>"
        table = tables.of_runs(list(runs)).html()
        parts.append(f"<details{' open' if count == 1 else ''}>{summary}{table}</details>")
    return "\n".join([*parts, "</html>\n"])


def _pair(*sections: tuple[str, str]) -> str:
    inner = "".join(f"<section><h2>{title}</h2>{body}</section>" for title, body in sections)
    return f'<div class="pair">{inner}</div>'


def _wide(table: str) -> str:
    return f'<div class="wide">{table}</div>'


def _bar(standing: Standing, problems: int) -> str:
    ordered = sorted(standing.runs, key=lambda run: (not run.solved, run.status))
    segments = []
    for status, runs in groupby(ordered, lambda run: escaped(run.status)):
        count = len(list(runs))
        segments.append(
            f'<span class="{status}" style="width:{100 * count / problems:.2f}%" '
            f'title="{count} {status}">{count} {status}</span>'
        )
    return _labelled_bar(standing, segments)


def _time_bar(standing: Standing) -> str:
    solved = [run for run in standing.runs if run.solved]
    parts = {
        "backend": sum(run.backend_seconds or 0.0 for run in solved),
        "qpbridge": sum(run.overhead_seconds or 0.0 for run in solved),
    }
    total, segments = sum(parts.values()), []
    if not total:
        return ""
    for name, seconds in parts.items():
        text = f"{1e3 * seconds:,.2f} ms in {name}"
        width = f"width:{100 * seconds / total:.2f}%"
        segments.append(f'<span class="{name}" style="{width}" title="{text}">{text}</span>')
    return _labelled_bar(standing, segments)


def _labelled_bar(standing: Standing, segments: list[str]) -> str:
    return (
        f'<div>{escaped(str(standing.contender))}</div><div class="bar">{"".join(segments)}</div>'
    )
