from dataclasses import replace

import pytest

import qpbridge as qb
from qpbridge.testing import CONFORMANCE, check_adapter
from qpbridge_adapters.clarabel import Clarabel


@pytest.mark.parametrize("backend", qb.backends().names)
@pytest.mark.parametrize("check", CONFORMANCE)
def test_conformance(check, backend):
    check(backend)


class Careless(Clarabel):
    def solve(self, problem, request):
        print("solving")
        outcome = super().solve(problem, replace(request, max_iter=None))
        return replace(
            outcome, point=replace(outcome.point, y=-outcome.point.y, x=-outcome.point.x)
        )


def test_the_suite_finds_faults(plug_in):
    plug_in(careless=Careless)
    with pytest.raises(AssertionError) as caught:
        check_adapter("careless")
    assert all(check.__name__ in str(caught.value) for check in CONFORMANCE)
