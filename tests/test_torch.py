"""The PyTorch functions. `make test-torch` installs what they need."""

import doctest

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS

torch = pytest.importorskip("torch")
layers = pytest.importorskip("qpbridge.torch")


def data(kind, batched):
    random, n = np.random.default_rng(3), 5
    shapes = {"C": (7, n), "d": (7,), "G": (3, n), "h": (3,), "A": (1, n), "b": (1,)}
    shapes |= {"lb": (n,), "ub": (), "h_lower": (3,), "weights": (7,), "ridge": ()}
    parts = {k: random.uniform(-1, 1, (2,) * (k in batched) + shape) for k, shape in shapes.items()}
    for name, centre in (("h", 0.2), ("h_lower", -0.2), ("b", 0), ("lb", -0.3), ("ub", 0.3)):
        parts[name] = centre + 0.1 * parts[name]
    parts["d"], parts["weights"], parts["ridge"] = 4 * parts["d"], 2 + parts["weights"], 0.5
    if kind == "qp":
        C, d, _, _ = (parts.pop(name) for name in ("C", "d", "weights", "ridge"))
        parts |= {"P": np.swapaxes(C, -1, -2) @ C, "q": d[..., :n]}
    return {k: torch.tensor(v, dtype=torch.float64, requires_grad=True) for k, v in parts.items()}


@pytest.mark.parametrize("kind", ["qp", "lsq"])
@pytest.mark.parametrize(
    "batched", [(), ("d", "h"), ("C", "d", "G", "h", "A", "b", "lb", "weights")]
)
def test_gradcheck(kind, batched):
    given, solve = data(kind, batched), getattr(layers, f"solve_{kind}")
    assert torch.autograd.gradcheck(
        lambda *tensors: solve(**dict(zip(given, tensors, strict=True))), tuple(given.values())
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_on_every_backend(backend):
    given = data("qp", ("d", "h"))
    assert torch.autograd.gradcheck(
        lambda q, h: layers.solve_qp(**given | {"q": q, "h": h}, backend=backend),
        (given["q"], given["h"]),
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_the_dtype_is_kept(dtype):
    q = torch.tensor([[-1.0, -4.0]], dtype=dtype, requires_grad=True)
    x = layers.solve_qp(sp.eye(2), q, ub=[2, 2])
    x.sum().backward()
    assert x.dtype == q.grad.dtype == dtype
    assert (x.tolist(), q.grad.tolist()) == ([[1, 2]], [[-1, 0]])


def test_empty_tensors_stand_for_absent_blocks():
    q, e = torch.tensor([-1.0, 2.0], requires_grad=True), torch.empty(0, requires_grad=True)
    layers.solve_qp(torch.eye(2), q, e, e, e, e).sum().backward()
    assert q.grad.tolist() == [-1, -1]


def test_a_ridge_for_each_item_and_a_batch_without_items():
    ridge, C = torch.tensor([1.0, 3.0], requires_grad=True), torch.ones(1, 1, requires_grad=True)
    layers.solve_lsq(C, torch.ones(1), ridge=ridge).sum().backward()  # x = 1 / (1 + ridge)
    assert ridge.grad.tolist() == [-1 / 4, -1 / 16]
    P = torch.eye(3, requires_grad=True)
    layers.solve_qp(P, torch.zeros(0, 3)).sum().backward()
    assert P.grad.tolist() == [[0] * 3] * 3
    with pytest.raises(qb.ProblemError, match="list of tensors"):
        layers.solve_qp(torch.eye(2), list(ridge))


def test_a_tensor_may_change_before_the_backward_pass():
    P, q = (
        torch.eye(2, dtype=torch.float64),
        torch.ones(3, 2, dtype=torch.float64, requires_grad=True),
    )
    x = layers.solve_qp(P, q)
    with torch.no_grad():
        P *= 3
        q *= 5
    x.sum().backward()
    assert q.grad.tolist() == [[-1, -1]] * 3


def test_an_item_without_a_solution_raises_with_its_index():
    h = torch.tensor([[1.0], [1.0], [-1.0]])
    with pytest.raises(qb.SolveError, match="item 2 is infeasible"):
        layers.solve_qp(torch.eye(2), torch.zeros(2), torch.ones(1, 2), h, lb=0)
    with pytest.raises(qb.SolveError, match=r"item 1 is failed: q\[0\] is NaN"):
        layers.solve_qp(torch.eye(1), torch.tensor([[0.0], [torch.nan]]))


def test_the_examples():
    failed, attempted = doctest.testmod(layers)
    assert failed == 0 < attempted
