"""What each subcommand does. The docstrings are their help."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping
from enum import IntEnum
from itertools import groupby

import qpbridge as qb
from qpbridge.analysis.relaxation import weights_of
from qpbridge.comparing import sources, tables
from qpbridge.comparing.comparison import (
    as_json,
    best_toml,
    listed_runs,
    printed_tables,
    summary_lines,
)
from qpbridge.comparing.contenders import is_config_file
from qpbridge.comparing.journal import NotSaved
from qpbridge.formats import json_text, solutions, storage
from qpbridge.problem.solution import summary_of, variable_table
from qpbridge.solving.config import overridden_by, resolve
from qpbridge.solving.settings import Settings
from qpbridge.support.progress import announce, status_line
from qpbridge.support.tables import printable, wrapped

# Without a time limit, the search for a conflict gets this many seconds.
CONFLICT_SECONDS = 60.0

# Up to this many problems, a comparison prints every run. The files always have them all.
MOST_LISTED = 3


class ExitCode(IntEnum):
    SUCCESS = 0
    NOT_OPTIMAL = 1
    BAD_INPUT = 2
    INTERRUPTED = 130
    PIPE_CLOSED = 141


def solve(arguments: Namespace) -> ExitCode:
    """Solve a problem and print the checked answer, or the constraints that conflict."""
    config = _config(arguments)
    storage.require_apart(arguments.output, [arguments.file])
    for path in arguments.output:
        storage.require_writable(path, solutions.WRITERS)
    if not arguments.relax and (arguments.soft or arguments.norm):
        raise qb.ConfigError("--soft and --norm go with --relax")
    quiet = overridden_by(config, qb.Config(verbose=False))  # some backends print their log from C
    shown, conflict = sys.stderr.isatty() and not config.verbose, None
    with status_line(shown):
        problem = _read(arguments)
        solution, relaxation = _solved(problem, arguments, quiet if arguments.json else config)
    if not arguments.json:
        _print_facts(summary_of(solution))
        if relaxation:
            print(f"\n{relaxation}")
    try:
        if solution.status is qb.Status.INFEASIBLE:
            for path in arguments.output:  # in case Ctrl-C has to end the search by force
                solutions.write_solution(solution, None, path)
            seconds = config.time_limit or CONFLICT_SECONDS
            searching = overridden_by(quiet, qb.Config("auto", time_limit=seconds))
            with status_line(shown):
                announce("looking for the constraints that conflict")
                conflict = qb.conflict(problem, config=searching) or None
    except qb.SolveError as error:
        complain(f"no conflict was isolated: {error}")
    finally:  # also after Ctrl-C in that search
        if arguments.json:
            moves = {"moves": dict(relaxation.moves)} if relaxation else {}
            print(json_text.dumps(solutions.to_document(solution, conflict) | moves), end="")
        elif conflict or solution.x is not None:
            print(f"\n{conflict or variable_table(solution)}")
            if conflict and not arguments.relax:
                print("\nAdd --relax to move them as little as it takes.")
        for path in arguments.output:
            solutions.write_solution(solution, conflict, path)
    return ExitCode.SUCCESS if solution.status is qb.Status.OPTIMAL else ExitCode.NOT_OPTIMAL


def _solved(
    problem: qb.Problem, arguments: Namespace, config: qb.Config
) -> tuple[qb.Solution, "qb.Relaxation | None"]:
    soft, backend = arguments.soft or ("G", "A"), arguments.backend
    if arguments.relax:
        weights_of(problem, soft, None)  # a wrong name is an error, also if nothing has to move
    announce("solving")
    solution = qb.solve(problem, backend, config=config)
    if not (arguments.relax and solution.status is qb.Status.INFEASIBLE):
        return solution, None
    try:
        relaxation = qb.relax(
            problem, soft, norm=arguments.norm or 2, backend=backend, config=config
        )
    except qb.SolveError as error:
        complain(error)
        return solution, None
    if relaxation:
        solution = qb.solve(relaxation.problem, backend, config=config)
        note = f"for the relaxed problem, in which {len(relaxation.moves)} of the constraints moved"
        solution.message = "; ".join(filter(None, [solution.message, note]))
    return solution, relaxation


def _read(arguments: Namespace) -> qb.Problem:
    announce(f"reading {arguments.file}")
    return qb.read(arguments.file, size_limits=arguments.size_limits)


def explain(arguments: Namespace) -> ExitCode:
    """Print the route that a problem would take, and why."""
    print(qb.plan(_read(arguments), arguments.backend, config=_config(arguments)))
    return ExitCode.SUCCESS


def check(arguments: Namespace) -> ExitCode:
    """Check that a file holds a convex problem, and that an answer from any solver is optimal."""
    config, problem = _config(arguments), _read(arguments)
    with storage.about(arguments.file):
        facts: dict[str, object] = {"problem": str(problem.traits)}
    lines, ok = dict(facts), True
    if arguments.answer is not None:
        answer = solutions.read_answer(arguments.answer, problem, size_limits=arguments.size_limits)
        report = qb.check(problem, **answer, tol=config.tol, abs_tol=config.abs_tol)
        ok = report.ok
        facts |= {name: getattr(report, name) for name in ("ok", "message", "objective", "errors")}
        facts["residuals"] = report.residuals._asdict()
        lines |= {"answer": report, "objective": f"{report.objective:.12g}"}
        lines["errors"] = ", ".join(f"{name} {value:.1e}" for name, value in report.errors.items())
    if arguments.json:
        print(json_text.dumps(facts), end="")
    else:
        _print_facts(lines)
    return ExitCode.SUCCESS if ok else ExitCode.NOT_OPTIMAL


def convert(arguments: Namespace) -> ExitCode:
    """Write a problem in another format."""
    storage.require_apart([arguments.target], [arguments.file])
    qb.write(_read(arguments), arguments.target, cones=arguments.cones)
    return ExitCode.SUCCESS


def compare(arguments: Namespace) -> ExitCode:
    """Solve problems on every backend, rank the backends, and print the best one's config."""
    routes = [None if via == ["default"] else via for via in arguments.route or ()] or None
    storage.require_apart(arguments.output, [arguments.config])
    configs = [file for file in arguments.files if is_config_file(file)]
    files = [file for file in arguments.files if file not in configs]
    steps = sources.listed(files) if arguments.sequence else None
    with warnings.catch_warnings(record=True, action="always", category=NotSaved) as caught:
        comparison = qb.compare(
            {files[0]: steps[0]} if steps else files,
            [*(arguments.backend or ()), *(f for c in configs for f in storage.expanded(c))]
            or None,
            routes=routes,
            steps=steps,
            deadline=arguments.deadline,
            repeats=arguments.repeats,
            progress=sys.stderr.isatty() and not arguments.verbose,
            output=arguments.output,
            size_limits=arguments.size_limits,
            config=_config(arguments),
        )
    for message in [*comparison.unreadable.values(), *(warning.message for warning in caught)]:
        complain(message)
    if arguments.json:
        print(as_json(comparison), end="")
    elif comparison.runs:
        _print_comparison(comparison)
    if not comparison.complete:
        complain(f"interrupted after {len(comparison.runs)} runs")
        return ExitCode.INTERRUPTED
    if comparison.unreadable or any(warning.category is NotSaved for warning in caught):
        return ExitCode.BAD_INPUT
    unsolved = comparison.problems.keys() - {run.problem for run in comparison.runs if run.solved}
    return ExitCode.NOT_OPTIMAL if unsolved else ExitCode.SUCCESS


def _print_comparison(comparison: qb.Comparison) -> None:
    count = len(comparison.problems)
    if steps := next((run.steps for run in comparison.runs if run.steps), None):
        [(name, traits)] = comparison.problems.items()
        title = wrapped(f"{printable(name)}: {len(steps)} steps of a {traits}", 2)
        print(f"{title}\n{printed_tables(comparison)}\n")
    elif count <= MOST_LISTED:
        for name, runs in groupby(listed_runs(comparison), lambda run: run.problem):
            title = wrapped(f"{printable(name)}: {comparison.problems[name]}", 2)
            print(f"{title}\n{tables.of_runs(list(runs))}\n")
    if count > 1:
        print(f"{count} problems\n{printed_tables(comparison)}\n")
    print(*(wrapped(printable(line), 0) for line in summary_lines(comparison)), "", sep="\n")
    if comparison.best is not None:
        print("# The best choice, as a TOML file for --config")
    print(best_toml(comparison), end="")


def backends(arguments: Namespace) -> ExitCode:
    """List the backends, what each takes, and whether it is installed."""
    print(qb.backends())
    return ExitCode.SUCCESS


def _print_facts(facts: Mapping[str, object]) -> None:
    print(
        "\n".join(f"{name:<11}{printable(str(text))}" for name, text in facts.items()), flush=True
    )


def complain(error: object) -> None:
    print(f"qpbridge: {printable(str(error))}", file=sys.stderr)


def _config(arguments: Namespace) -> qb.Config:
    given = {name: getattr(arguments, name, None) for name in Settings.__annotations__}
    return resolve(None, arguments.config, {k: v for k, v in given.items() if v is not None})
