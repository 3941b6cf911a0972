"""The report's charts, as SVG. They need no plotting library and no script."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, floor, isfinite, log10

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
_DASHES = ("none", "7 3", "2 3")

# Errors below this are rounding, and zero has no logarithm.
_SMALLEST_ERROR = 1e-17

_WIDTH, _HEIGHT = 540, 330
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, _WIDTH - 24, 12, _HEIGHT - 44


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

    def across(self, position: float) -> float:
        return round(_LEFT + self.x.share(position) * (_RIGHT - _LEFT), 1)

    def down(self, position: float) -> float:
        return round(_BOTTOM - self.y.share(position) * (_BOTTOM - _TOP), 1)

    def around(self, marks: Sequence[str]) -> str:
        parts = []
        for position, label in self.x.ticks.items():
            x = self.across(position)
            parts.append(f'<path class="grid" d="M{x} {_TOP}V{_BOTTOM}"/>')
            parts.append(f'<text x="{x}" y="{_BOTTOM + 17}" text-anchor="middle">{label}</text>')
        for position, label in self.y.ticks.items():
            y = self.down(position)
            parts.append(f'<path class="grid" d="M{_LEFT} {y}H{_RIGHT}"/>')
            parts.append(f'<text x="{_LEFT - 7}" y="{y + 4}" text-anchor="end">{label}</text>')
        places = (
            f"translate({(_LEFT + _RIGHT) / 2} {_HEIGHT - 6})",
            f"translate(12 {(_TOP + _BOTTOM) / 2}) rotate(-90)",
        )
        for axis, place in zip((self.x, self.y), places, strict=True):
            parts.append(f'<text transform="{place}" text-anchor="middle">{axis.title}</text>')
        about = f'role="img" aria-label="{self.y.title} by {self.x.title}"'
        opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" {about}>'
        return "\n".join([opening, *parts, *marks, "</svg>"])


def legend(ranked: Sequence[Standing]) -> str:
    items = (
        f'<li><svg width="26" height="10"><path d="M0 5H26" {_stroke(k)}/></svg> '
        f"{escaped(str(standing.contender))}</li>"
        for k, standing in enumerate(ranked)
        if standing.statuses.keys() != {"skipped"}
    )
    return f'<ul class="legend">{"".join(items)}</ul>'


def performance_profile(ranked: Sequence[Standing], problems: int) -> str:
    """Dolan and Moré's profile: the share of problems solved within a factor of the best time."""
    factors = [log10(ratio) for standing in ranked for ratio in standing.ratios.values()]
    frame = _Frame(
        _decades("time, as a multiple of the best", [0.0, *factors], lambda k: f"{10**k:,}×"),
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
            marks.append(
                f'<path d="M{_LEFT} {_BOTTOM}{steps}H{_RIGHT}" {_stroke(k)}>{title}</path>'
            )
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
    line = frame.down(log10(tol))
    marks = [
        f'<path class="tol" d="M{_LEFT} {line}H{_RIGHT}"/>',
        f'<text x="{_RIGHT - 4}" y="{line + 14}" text-anchor="end">tol</text>',
    ]
    for k, run, x, y in reversed(points):
        colour, said = _COLOURS[k % len(_COLOURS)], run.alone.status if run.alone else None
        opacity = 0.55 if said == Status.OPTIMAL else 0.0
        title = escaped(f"{run.problem} on {run._contender} alone: {said}, error {10**y:.1e}")
        marks.append(
            f'<circle cx="{frame.across(x)}" cy="{frame.down(y)}" r="3.2" stroke="{colour}" '
            f'fill="{colour}" fill-opacity="{opacity}"><title>{title}</title></circle>'
        )
    return frame.around(marks)


def _stroke(k: int) -> str:
    colour, dash = _COLOURS[k % len(_COLOURS)], _DASHES[k // len(_COLOURS) % len(_DASHES)]
    return f'fill="none" stroke="{colour}" stroke-width="2.2" stroke-dasharray="{dash}"'


def _decades(title: str, exponents: Sequence[float], label: Callable[[int], str]) -> _Axis:
    low, high = floor(min(exponents)), floor(max(exponents)) + 1
    step = ceil((high - low) / 7)
    return _Axis(title, {k: label(k) for k in range(low, high + step, step)})


def _duration(exponent: int) -> str:
    base, unit = (0, "s") if exponent >= 0 else (-3, "ms") if exponent >= -3 else (-6, "µs")
    return f"{10.0 ** (exponent - base):g} {unit}"
