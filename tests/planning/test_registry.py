import subprocess
import sys

import pytest

import qpbridge as qb
from helpers import ABSENT
from qpbridge.extend import Adapter, Capabilities

PROBLEM = qb.QP(1, -1)


class Absent(Adapter):
    capabilities = Capabilities()
    module = "a_module_that_is_not_there"
    install = "pip install absent-solver"

    def solve(self, problem, request):
        raise AssertionError


def test_backends_lists_capabilities_and_licences():
    found = {info.name: info for info in qb.backends()}
    assert "osqp" in qb.backends()
    assert found["clarabel"].capabilities.cones
    assert not found["quadprog"].capabilities.semidefinite
    assert found["quadprog"].licence.startswith("GPL")
    assert not found["quadprog"].automatic
    assert "GPL-2.0-or-later" in str(qb.backends())


def test_missing_and_broken_backends_cost_only_themselves(plug_in):
    plug_in(absent=Absent, broken=None)
    with pytest.raises(qb.BackendNotInstalledError, match="run: pip install absent-solver"):
        qb.solve(PROBLEM, "absent")
    with pytest.raises(qb.BackendNotInstalledError, match="does not load"):
        qb.solve(PROBLEM, "broken")
    assert qb.solve(PROBLEM, ["absent", "broken", "osqp"]).backend == "osqp"
    assert {b.name for b in qb.backends() if not b.installed} == {"absent", "broken", *ABSENT}
    comparison = qb.compare(PROBLEM)
    assert set(comparison.skipped) == {"absent", "broken", *ABSENT}
    assert "absent-solver" in str(comparison)


def test_no_solver_is_imported_before_it_is_used():
    script = """
import sys, qpbridge as qb
qb.backends()
qb.solve(qb.QP(1, -1))
qb.plan(qb.QP(1, -1), "osqp")
late = {"osqp", "clarabel", "quadprog", "piqp", "daqp", "cvxpy", "rich", "dask"}
print(*late.intersection(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
