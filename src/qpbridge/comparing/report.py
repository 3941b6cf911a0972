"""A comparison as one HTML page, which loads nothing and runs no script."""

from collections.abc import Mapping, Sequence
from itertools import groupby

from qpbridge.comparing import charts, tables
from qpbridge.comparing.ranking import Standing
from qpbridge.comparing.runs import Run
from qpbridge.comparing.verdict import verdict
from qpbridge.solving.config import Config
from qpbridge.support.tables import escaped

# A chart of steps has this many lines at most.
MOST_LINES = 5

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
.tight * { font-size: 13px } .tight th, .tight td { padding: 3px 5px }
td[style*=right] { white-space: nowrap }
.pair { display: flex; flex-wrap: wrap; gap: 0 36px } .pair > * { flex: 1 1 420px; min-width: 0 }
.wide, details { overflow-x: auto } summary { cursor: pointer; padding: 2px 0 }
svg text { font-size: 12px; fill: #4d5966 } .grid { stroke: #e1e6eb }
.tol { stroke: #4d5966; stroke-dasharray: 4 4 }
.legend { list-style: none; padding: 0; margin: 6px 0; display: flex; flex-wrap: wrap; gap: 0 18px }
.halo { paint-order: stroke; stroke: #fff; stroke-width: 4px }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(300px, 1fr)); gap: 0 12px }
h3 { font-size: 14px; margin: 10px 0 0 }
.bars { display: grid; grid-template-columns: fit-content(30%) 1fr auto; gap: 5px 12px;
  font-size: 14px }
.bar { display: flex; height: 16px; margin-top: 2px }
.key > span { display: inline-block; margin-right: 8px }
.key span span { display: inline-block; width: 9px; height: 9px; margin-right: 4px }
.bar *, .key * * { background: #b8480a } .bars .failed { background: #8f1d2c }
.bars .optimal, .bars .infeasible, .bars .unbounded { background: #1b7a5e }
.bars .skipped { background: #c5ccd4 } .bars .backend { background: #0072b2 }
.bars .qpbridge { background: #9aa6b2 }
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
    count, steps = len(problems), next((run.steps for run in all_runs if run.steps), None)
    limit = "no time limit" if config.time_limit is None else f"{config.time_limit:g} s a solve"
    what = "1 problem" if count == 1 else f"{count} problems"
    what = f"{len(steps)} steps of a {next(iter(problems.values()))}" if steps else what
    setting = (
        f"{what}; tol {config.tol:g}, {limit}. Solved means optimal, infeasible or unbounded, "
        "checked on the original problem."
    )
    parts = [_HEAD, *(f"<p>{escaped(line)}</p>" for line in (setting, *about))]
    parts += [f'<p class="alert">{escaped(note)}</p>' for note in notes]
    if ranked:
        best = "\n".join(map(escaped, best_toml.splitlines()))
        parts.append(f"<h2>Best choice, as a config file</h2><p>{escaped(verdict(ranked))}</p>")
        parts.append(f"<pre>{best}</pre>")
        parts += _of_steps(ranked) if steps else _of_problems(ranked, list(problems), config.tol)
    for name, runs in groupby(() if steps else all_runs, lambda run: run.problem):
        summary = f"<summary><b>{escaped(name)}</b>: {escaped(problems[name])}</summary>"
        table = tables.of_runs(list(runs)).html()
        parts.append(f"<details{' open' if count == 1 else ''}>{summary}{table}</details>")
    return "\n".join([*parts, "</html>\n"])


def _of_problems(ranked: Sequence[Standing], problems: Sequence[str], tol: float) -> list[str]:
    count = len(problems)
    return [
        _pair(
            ("Performance profile, through qpbridge", charts.performance_profile(ranked, count)),
            ("Accuracy against time, each solver alone", charts.accuracy_against_time(ranked, tol)),
        ),
        charts.legend(ranked),
        "<p>A curve that rises early is fast, and one that ends high is reliable. Each marker is "
        "one run; for a hollow one, the solver itself claimed no success.</p>",
        f"<h2>Standings</h2>{_wide(tables.of_standings(ranked, count).html())}",
        f'<p>ms is the whole qpbridge solve. "alone" is the solver by itself, asked for {tol:g}. '
        "Medians are over all problems, and one that was not solved counts as the slowest.</p>",
        "<h2>Problems by backends</h2>",
        f'<div class="wide tight">{tables.of_problems(ranked, problems).html()}</div>',
        f'<h2>Where the time goes</h2><div class="bars">{"".join(map(_time_bar, ranked))}</div>',
        "<p>Shares of the total time on the problems that each solved. Where refinement is cheap, "
        "a backend is asked only for a rough answer. So compare solvers by their runs alone.</p>",
        "<h2>Success rates</h2>",
        f'<div class="bars">{"".join(_bar(standing, count) for standing in ranked)}</div>',
        f"<h2>Routes</h2>{_wide(tables.of_routes(ranked).html())}<h2>Runs</h2>",
    ]


def _of_steps(ranked: Sequence[Standing]) -> list[str]:
    """Many lines would hide each other, so beyond a few each also gets a chart of its own."""
    best, many = range(min(len(ranked), MOST_LINES)), len(ranked) > MOST_LINES
    parts = [
        f"<h2>Standings</h2>{_wide(tables.of_steps(ranked).html())}",
        "<p>The fewest unsolved or late steps win, and then the 99th percentile.</p>",
        f"<h2>Time of each step{f', for the best {MOST_LINES}' if many else ''}</h2>",
        charts.step_times(ranked, best, 1100, 340),
        charts.legend(ranked[:MOST_LINES], markers=False),
        "<p>A hollow marker is a step that was not solved.</p>",
    ]
    panels = (
        f"<section><h3>{escaped(str(each.contender))}</h3>"
        f"{charts.step_times(ranked, [k], 370, 200)}</section>"
        for k, each in enumerate(ranked)
        if each.steps
    )
    return (
        [*parts, f'<h2>Each contender</h2><div class="panels">{"".join(panels)}</div>']
        if many
        else parts
    )


def _pair(*sections: tuple[str, str]) -> str:
    inner = "".join(f"<section><h2>{title}</h2>{body}</section>" for title, body in sections)
    return f'<div class="pair">{inner}</div>'


def _wide(table: str) -> str:
    return f'<div class="wide">{table}</div>'


def _bar(standing: Standing, problems: int) -> str:
    ordered = sorted(standing.runs, key=lambda run: (not run.solved, run.status))
    counts = {escaped(k): len(list(runs)) for k, runs in groupby(ordered, lambda run: run.status)}
    return _labelled_bar(standing, [(k, n / problems, f"{n} {k}") for k, n in counts.items()])


def _time_bar(standing: Standing) -> str:
    solved = [run for run in standing.runs if run.solved]
    parts = {
        "backend": sum(run.backend_seconds or 0.0 for run in solved),
        "qpbridge": sum(run.overhead_seconds or 0.0 for run in solved),
    }
    if not (total := sum(parts.values())):
        return ""
    segments = [(k, t / total, f"{1e3 * t:,.2f} ms in {k}") for k, t in parts.items()]
    return _labelled_bar(standing, segments)


def _labelled_bar(standing: Standing, segments: list[tuple[str, float, str]]) -> str:
    """Each has a class, a share and a text. Texts stand beside the bar, where none can be cut."""
    spans = (
        f'<span class="{k}" style="width:{100 * share:.2f}%"></span>' for k, share, _ in segments
    )
    texts = (f'<span><span class="{kind}"></span>{text}</span>' for kind, _, text in segments)
    return (
        f'<div>{escaped(str(standing.contender))}</div><div class="bar">{"".join(spans)}</div>'
        f'<div class="key">{"".join(texts)}</div>'
    )
