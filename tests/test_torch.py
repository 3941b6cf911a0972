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


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("items", [(), (3,)])
def test_a_ridge_matrix_shared_or_for_each_item(n, items):
    r = torch.arange(1.0, 1 + n, dtype=torch.float64).repeat(*items, 1).requires_grad_()
    x = layers.solve_lsq(torch.eye(n), torch.ones(n), ridge=torch.diag_embed(r))
    x.sum().backward()
    assert torch.allclose(x, 1 / (1 + r))
    assert torch.allclose(r.grad, -1 / (1 + r) ** 2)


@pytest.mark.parametrize("items", [(), (2,)])
def test_gradcheck_of_a_full_ridge(items):
    given, noise = data("lsq", ("d",)), np.random.default_rng(0).uniform(0, 0.1, (*items, 5, 5))
    ridge = torch.tensor(np.eye(5) + noise, requires_grad=True)
    assert torch.autograd.gradcheck(lambda R: layers.solve_lsq(**given | {"ridge": R}), ridge)


def test_a_sparse_ridge_is_shared():
    d = torch.tensor([[1.0, 2.0], [3.0, 4.0]], requires_grad=True)
    x = layers.solve_lsq(torch.eye(2), d, ridge=sp.diags([0.0, 1.0]))
    x.sum().backward()
    assert torch.allclose(x, d * torch.tensor([1.0, 0.5]))
    assert torch.allclose(d.grad, torch.tensor([1.0, 0.5]))


def test_tensors_in_nested_lists_get_their_gradients():
    p, q = torch.tensor(2.0, requires_grad=True), torch.tensor(-1.0, requires_grad=True)
    x = layers.solve_qp([[p, 0], [0, 4]], (q, q))  # x = (−q / p, −q / 4)
    x.sum().backward()
    assert (x.dtype, p.grad, q.grad) == (torch.float32, pytest.approx(-0.25), pytest.approx(-0.75))
    with pytest.raises(qb.ProblemError, match="different shapes"):
        layers.solve_qp([[p, 0], [4]], [q, q])


def test_a_second_derivative_raises_and_the_first_may_be_kept_in_a_graph():
    def loss(q):
        return layers.solve_qp(torch.eye(2), q).sum() + q @ q

    q = torch.tensor([-1.0, -4.0], requires_grad=True)
    (first,) = torch.autograd.grad(loss(q), q, create_graph=True)
    assert first.tolist() == [-3, -9]
    for again in (
        lambda: torch.autograd.grad(first.sum(), q),
        lambda: torch.autograd.functional.hessian(loss, q),
    ):
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            again()


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::UserWarning:torch")
@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
def test_in_a_compiled_function(compiler):
    q = torch.tensor([-1.0, -4.0], requires_grad=True)
    layer = torch.compile(
        lambda v: 2 * layers.solve_qp(torch.eye(2), v + 0, ub=2), backend=compiler
    )
    layer(q).sum().backward()
    assert q.grad.tolist() == [-2, 0]


def test_an_overflow_reaches_the_gradients_of_its_item_and_the_shared_ones():
    P, q = torch.eye(2, requires_grad=True), torch.ones(2, 2, requires_grad=True)
    layers.solve_qp(P, q).backward(torch.tensor([[torch.inf, 1], [1, 1]]))
    assert torch.cat([P.grad, q.grad[:1]]).isnan().all()
    assert q.grad[1].tolist() == [-1, -1]


@pytest.mark.parametrize("kind", [list, np.array, sp.csr_array, torch.tensor])
def test_any_p_counts_by_its_symmetric_part(kind):
    x = layers.solve_qp(kind([[2.0, 1.0], [0.0, 2.0]]), torch.tensor([-1.0, -4.0]))
    assert x.tolist() == pytest.approx([0, 2], abs=1e-6)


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


def test_no_call_both_moves_a_tensor_and_casts_it():
    """On Apple's GPU that gives zeros."""
    calls = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            given = [*args[1:], *(kwargs or {}).values()]
            if function is torch.Tensor.to:
                calls.append(len(given))
            return function(*args, **(kwargs or {}))

    q = torch.tensor(-1.0, requires_grad=True)
    with Watch():
        x = layers.solve_qp(torch.eye(2), [q, -4.0], ub=2.0)
        x.sum().backward()
    assert (x.tolist(), x.dtype, q.grad.item()) == ([1.0, 2.0], torch.float32, -1.0)
    assert set(calls) == {1}
