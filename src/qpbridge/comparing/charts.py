"""The report's charts, as SVG. They need no plotting library and no script."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, floor, isfinite, log10

import numpy as np

from qpbridge.comparing.ranking import SHORTEST, Standing
from qpbridge.problem.answers import Status
from qpbridge.support.tables import escaped

# Colours that stay apart for colour-blind readers (Okabe and Ito's, and two more).
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#222",
    "#7f3c8d",
    "#999",
)
# Contenders beyond the colours get another dash and another marker.
_DASHES = ("none", "7 3", "2 3", "9 3 2 3")
_MARKERS = (
    "m-3.4 0a3.4 3.4 0 1 0 6.8 0a3.4 3.4 0 1 0-6.8 0",
    "m0-4.6 4.4 7.6h-8.8z",
    "m-3.2-3.2h6.4v6.4h-6.4z",
    "m0-4.6 4.6 4.6-4.6 4.6-4.6-4.6z",
)

# Errors below this are rounding, and zero has no logarithm.
_SMALLEST_ERROR = 1e-17

_WIDTH, _HEIGHT = 540, 330
# The margins have room for the longest label of a tick, and for the titles.
_LEFT, _RIGHT_MARGIN, _TOP, _BOTTOM_MARGIN = 72, 34, 12, 44


@dataclass(frozen=True)
class _Axis:
    """`ticks` maps positions, from the lowest to the highest, to their labels."""

    title: str
    ticks: dict[float, str]

    def share(self, position: float) -> float:
        low, high = min(self.ticks), max(self.ticks)
        return (position - low) / (high - low)


@dataclass(frozen=True)
class _Frame:
    x: _Axis
    y: _Axis
    width: int = _WIDTH
    height: int = _HEIGHT

    @property
    def right(self) -> int:
        return self.width - _RIGHT_MARGIN

    @property
    def bottom(self) -> int:
        return self.height - _BOTTOM_MARGIN

    def across(self, position: float) -> float:
        return round(_LEFT + self.x.share(position) * (self.right - _LEFT), 1)

    def down(self, position: float) -> float:
        return round(self.bottom - self.y.share(position) * (self.bottom - _TOP), 1)

    def level(self, position: float, label: str) -> str:
        """Draw a dashed line across, with its label above it."""
        y = self.down(position)
        text = f'<text class="halo" x="{self.right - 4}" y="{max(y - 5, 22)}" text-anchor="end">'
        return f'<path class="tol" d="M{_LEFT} {y}H{self.right}"/>{text}{label}</text>'

    def around(self, marks: Sequence[str]) -> str:
        parts = []
        for position, label in self.x.ticks.items():
            x = self.across(position)
            parts.append(f'<path class="grid" d="M{x} {_TOP}V{self.bottom}"/>')
            parts.append(
                f'<text x="{x}" y="{self.bottom + 17}" text-anchor="middle">{label}</text>'
            )
        for position, label in self.y.ticks.items():
            y = self.down(position)
            parts.append(f'<path class="grid" d="M{_LEFT} {y}H{self.right}"/>')
            parts.append(f'<text x="{_LEFT - 7}" y="{y + 4}" text-anchor="end">{label}</text>')
        places = (
            f"translate({(_LEFT + self.right) / 2} {self.height - 6})",
            f"translate(12 {(_TOP + self.bottom) / 2}) rotate(-90)",
        )
        for axis, place in zip((self.x, self.y), places, strict=True):
            parts.append(f'<text transform="{place}" text-anchor="middle">{axis.title}</text>')
        about = f'role="img" aria-label="{self.y.title} by {self.x.title}"'
        opening = f'<svg viewBox="0 0 {self.width} {self.height}" {about}>'
        return "\n".join([opening, *parts, *marks, "</svg>"])


def legend(ranked: Sequence[Standing], *, markers: bool = True) -> str:
    items = (
        f'<li><svg width="{28 + 16 * markers}" height="12"><path d="M0 6H28" {_stroke(k)}/>'
        f"{_marker(k, 38, 6, 0.55, '') if markers else ''}</svg> "
        f"{escaped(str(standing.contender))}</li>"
        for k, standing in enumerate(ranked)
    )
    return f'<ul class="legend">{"".join(items)}</ul>'


def performance_profile(ranked: Sequence[Standing], problems: int) -> str:
    """Dolan and Moré's profile: the share of problems solved within a factor of the best time."""
    factors = [log10(ratio) for standing in ranked for ratio in standing.ratios.values()]
    frame = _Frame(
        _decades("time, as a multiple of the best", [0.0, *factors], _factor),
        _Axis("problems solved", {k / 4: f"{25 * k}%" for k in range(5)}),
    )
    marks = []
    for k, standing in reversed(list(enumerate(ranked))):  # the best is drawn on top
        steps = "".join(
            f"H{frame.across(log10(ratio))}V{frame.down(count / problems)}"
            for count, ratio in enumerate(sorted(standing.ratios.values()), start=1)
        )
        title = f"<title>{escaped(str(standing.contender))}</title>"
        if steps:
            line = f"M{_LEFT} {frame.bottom}{steps}H{frame.right}"
            marks.append(f'<path d="{line}" {_stroke(k)}>{title}</path>')
    return frame.around(marks)


def accuracy_against_time(ranked: Sequence[Standing], tol: float) -> str:
    """Of each solver alone, since refinement leaves all with the same error."""
    points = [
        (k, run, log10(max(own.seconds, SHORTEST)), log10(max(own.error, _SMALLEST_ERROR)))
        for k, standing in enumerate(ranked)
        for run in standing.runs
        if (own := run.alone) and own.seconds is not None and own.error is not None
        if isfinite(own.error)
    ]
    frame = _Frame(
        _decades("time", [x for _, _, x, _ in points] or [-3.0], _duration),
        _decades(
            "worst relative error", [log10(tol), *(y for *_, y in points)], lambda k: f"1e{k}"
        ),
    )
    marks = []
    for k, run, x, y in reversed(points):
        said = run.alone.status if run.alone else None
        opacity = 0.55 if said == Status.OPTIMAL else 0.0
        title = escaped(f"{run.problem} on {run._contender} alone: {said}, error {10**y:.1e}")
        marks.append(_marker(k, frame.across(x), frame.down(y), opacity, title))
    return frame.around([*marks, frame.level(log10(tol), "tol")])


def step_times(ranked: Sequence[Standing], shown: Sequence[int], width: int, height: int) -> str:
    """Draw the contenders at the places `shown`, on axes that suit them all."""
    every = {k: steps for k, each in enumerate(ranked) if (steps := each.steps)}
    first = next(iter(every.values()))
    extremes = [f(s.seconds) for s in every.values() for f in (np.nanmin, np.nanmax)]
    deadlines = [first.deadline] if first.deadline and isfinite(first.deadline) else []
    times = _decades(
        "time of a step", [log10(max(t, SHORTEST)) for t in extremes + deadlines], _duration
    )
    label = "deadline" if width > _WIDTH else ""  # which would cover the line of a small chart
    frame, marks = _Frame(_counts("step", len(first), width // 90), times, width, height), []
    for k in (k for k in reversed(shown) if k in every):
        heights = np.log10(np.maximum(every[k].seconds, SHORTEST))
        # Of the steps that share a column of the chart, the slowest is drawn.
        groups = np.array_split(np.flatnonzero(np.isfinite(heights)), frame.right - _LEFT)
        slowest = [int(group[heights[group].argmax()]) for group in groups if len(group)]
        line = "L".join(f"{frame.across(j)} {frame.down(heights[j])}" for j in slowest)
        name = escaped(str(ranked[k].contender))
        marks.append(f'<path d="M{line}h0" {_stroke(k, 1.5)}><title>{name}</title></path>')
        solved = every[k]._solved
        for j in (int(failed[0]) for group in groups if len(failed := group[~solved[group]])):
            title = f"{name}, step {j}: {every[k].statuses[j]}"
            marks.append(_marker(k, frame.across(j), frame.down(heights[j]), 0.0, title))
    return frame.around([*marks, *(frame.level(log10(each), label) for each in deadlines)])


def _stroke(k: int, width: float = 2.2) -> str:
    colour, dash = _COLOURS[k % len(_COLOURS)], _DASHES[k // len(_COLOURS) % len(_DASHES)]
    return f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dash}"'


def _marker(k: int, x: float, y: float, opacity: float, title: str) -> str:
    colour, shape = _COLOURS[k % len(_COLOURS)], _MARKERS[k // len(_COLOURS) % len(_MARKERS)]
    return (
        f'<path class="mark" d="M{x} {y}{shape}" stroke="{colour}" fill="{colour}" '
        f'fill-opacity="{opacity}"><title>{title}</title></path>'
    )


def _counts(title: str, count: int, most: int) -> _Axis:
    last = max(count - 1, 1)
    step = next(s for k in range(10) for m in (1, 2, 5) if last <= (s := m * 10**k) * most)
    return _Axis(title, {k: f"{k:,}" for k in range(0, last + step, step)})


def _factor(exponent: int) -> str:
    return f"{10**exponent:,}×" if exponent < 6 else f"1e{exponent}×"


def _decades(title: str, exponents: Sequence[float], label: Callable[[int], str]) -> _Axis:
    low, high = floor(min(exponents)), floor(max(exponents)) + 1
    step = ceil((high - low) / 7)
    return _Axis(title, {k: label(k) for k in range(low, high + step, step)})


def _duration(exponent: int) -> str:
    base, unit = (0, "s") if exponent >= 0 else (-3, "ms") if exponent >= -3 else (-6, "µs")
    return f"{10.0 ** (exponent - base):g} {unit}"
