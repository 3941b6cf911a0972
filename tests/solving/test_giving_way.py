"""On `auto`, PIQP stops early, and gets its full run only if that is needed."""

import pytest

import qpbridge as qb
from qpbridge.planning import choice, registry
from qpbridge.solving.runs import cached_route
from qpbridge.testing import planted

CASE = planted("qp", n=300, sparse=True)


@pytest.fixture
def stalling(monkeypatch):
    monkeypatch.setattr(registry, "automatic", lambda: ("piqp", "clarabel"))
    monkeypatch.setattr(choice, "_STALLED_AT", {"piqp": 1, "clarabel": 1})
    cached_route.cache_clear()
    yield
    cached_route.cache_clear()


@pytest.mark.parametrize("has_next", [True, False])
def test_a_stalled_backend_gives_way_unless_no_other_is_affordable(has_next, stalling, monkeypatch):
    monkeypatch.setattr(choice, "_affordable", lambda route, first: has_next or route is first)
    solution = qb.solve(CASE.problem).raise_for_status()
    first, second = solution.attempts[:2]
    assert first.claimed == "limit"
    assert (second.backend != first.backend) == has_next
    assert solution.x == pytest.approx(CASE.point.x, abs=1e-7)
