import sys
from types import ModuleType

import pytest
import scipy.sparse as sp

from qpbridge.planning import registry, search
from qpbridge.solving import runs

pytest.register_assert_rewrite("helpers")

if not hasattr(sp, "eye_array"):  # SciPy 1.11. test_layers.py holds that the source needs none
    sp.eye_array = lambda m, n=None, **options: sp.csr_array(sp.eye(m, n, **options))
    sp.diags_array = lambda values, **options: sp.csr_array(sp.diags(values, **options))
    sp.block_array = lambda blocks, **options: sp.csr_array(sp.bmat(blocks, **options))
    sp.random_array = lambda shape, rng=None, **options: sp.csr_array(
        sp.random(*shape, **{"random_state": rng} | options)
    )


def pytest_collection_modifyitems(items):
    from helpers import ABSENT

    for item in items:
        if any(name in item.nodeid for name in ABSENT):
            item.add_marker(pytest.mark.skip(reason="this solver has no wheels for the platform"))


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.delenv("QPBRIDGE_BACKEND", raising=False)
    monkeypatch.delenv("QPBRIDGE_CONFIG", raising=False)
    monkeypatch.delenv("QPBRIDGE_RECORD", raising=False)


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Install classes as a third party would: a distribution with entry points."""

    def forget():
        for cached in (
            registry._entry_points,
            registry.automatic,
            registry.cone_fallbacks,
            registry.passes,
        ):
            cached.cache_clear()
        registry._shared.clear()
        runs.cached_route.cache_clear()
        search.best_route.cache_clear()
        search.all_routes.cache_clear()

    def install(group="qpbridge.adapters", **classes):
        package = group.replace(".", "_") + "_of_a_test"
        module = ModuleType(package)
        vars(module).update({name: kind for name, kind in classes.items() if kind})
        monkeypatch.setitem(sys.modules, package, module)
        folder = tmp_path / "site" / f"{package}-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1.0\n")
        lines = [f"[{group}]", *(f"{name} = {package}:{name}" for name in classes)]
        (folder / "entry_points.txt").write_text("\n".join(lines))
        monkeypatch.syspath_prepend(folder.parent)
        forget()

    yield install
    forget()
