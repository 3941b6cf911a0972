"""`solve_qp` and `solve_lsq` as differentiable PyTorch functions, batched over a leading axis.

Install the `torch` extra. Problems are solved on the CPU in float64, and the results have the
arguments' dtype and device.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NoReturn, TypeAlias, Unpack

import numpy as np

from qpbridge.analysis.derivative import differentiate
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.batch import AXES, solve_batch
from qpbridge.solving.batch_solution import BatchSolution
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with

try:
    import torch
except ImportError as error:
    raise ImportError("qpbridge.torch needs PyTorch: pip install 'qpbridge[torch]'") from error

__all__ = ["solve_lsq", "solve_qp"]

Argument: TypeAlias = "torch.Tensor | Data | None"


def solve_qp(
    P: Argument,
    q: Argument,
    G: Argument = None,
    h: Argument = None,
    A: Argument = None,
    b: Argument = None,
    lb: Argument = None,
    ub: Argument = None,
    backend: Backend = None,
    *,
    h_lower: Argument = None,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> "torch.Tensor":
    """Return the minimiser of a `QP`, with a gradient for each argument that needs one.

    Args:
        P: As in `QP`, and so are the other data. It counts by its symmetric part. Each argument
            is a tensor or anything that `QP` takes. One with an extra leading axis differs from
            item to item, and the others are shared.
        q: The linear cost.
        G: The rows of h_lower <= Gx <= h.
        h: Their upper bounds.
        A: The rows of Ax = b.
        b: Their right side.
        lb: The lower bounds of x.
        ub: The upper bounds of x.
        backend: As in `solve`.
        h_lower: The lower bounds of Gx.
        config: As in `solve`.
        **settings: As in `solve`.

    Returns:
        x, with a leading axis if any argument has one.

    Raises:
        SolveError: An item is not `optimal`. The message has its index.

    Examples:
        >>> import torch, qpbridge.torch
        >>> q = torch.tensor([-1.0, -4.0], requires_grad=True)
        >>> x = qpbridge.torch.solve_qp(torch.eye(2), q, ub=2.0)  # x = min(−q, 2)
        >>> x.sum().backward()
        >>> (q.grad + 0).tolist()
        [-1.0, 0.0]
    """
    data = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub, "h_lower": h_lower}
    return _apply(QP, data, backend, config, settings)


def solve_lsq(
    C: Argument,
    d: Argument,
    G: Argument = None,
    h: Argument = None,
    A: Argument = None,
    b: Argument = None,
    lb: Argument = None,
    ub: Argument = None,
    backend: Backend = None,
    *,
    h_lower: Argument = None,
    weights: Argument = None,
    ridge: Argument = 0.0,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> "torch.Tensor":
    """Return the minimiser of an `LSQ`, in the same way as `solve_qp`.

    Args:
        C: The matrix of the fit.
        d: Its target.
        G: The rows of h_lower <= Gx <= h.
        h: Their upper bounds.
        A: The rows of Ax = b.
        b: Their right side.
        lb: The lower bounds of x.
        ub: The upper bounds of x.
        backend: As in `solve`.
        h_lower: The lower bounds of Gx.
        weights: One for each row of C. A second axis is that of the batch, so this is no matrix.
        ridge: A number or a matrix, as in `LSQ`. One axis is that of the batch, so for a weight on
            each variable pass `torch.diag(r)`.
        config: As in `solve`.
        **settings: As in `solve`.

    Returns:
        x, with a leading axis if any argument has one.

    Examples:
        >>> import torch, qpbridge.torch
        >>> d = torch.tensor([[1.0, 3.0], [-4.0, 2.0]])  # two items
        >>> qpbridge.torch.solve_lsq(torch.ones(2, 1), d, lb=0.0).tolist()
        [[2.0], [0.0]]
    """
    data = {"C": C, "d": d, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub, "h_lower": h_lower}
    data |= {"weights": weights, "ridge": ridge}
    return _apply(LSQ, data, backend, config, settings)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _apply(
    kind: type[Problem],
    data: Mapping[str, Any],
    backend: Backend,
    config: "ConfigSource | None",
    settings: Settings,
) -> "torch.Tensor":
    given = list(_tensors_in(list(data.values())))
    floats, device = (
        [t.dtype for t in given if t.is_floating_point()],
        given[0].device if given else None,
    )
    dtype = reduce(torch.promote_types, floats) if floats else torch.get_default_dtype()
    data = {name: _joined(name, value) for name, value in data.items()}
    tensors = {name: value for name, value in data.items() if isinstance(value, torch.Tensor)}
    others = {name: value for name, value in data.items() if name not in tensors}
    for name, tensor in tensors.items():
        if tensor.layout is not torch.strided:
            raise ProblemError(f"{name} is a sparse tensor; pass it dense, or as a SciPy matrix")
    resolved = resolve(backend, config, settings)
    return _Minimiser.apply(
        kind, resolved, others, (dtype, device), tuple(tensors), *tensors.values()
    )


def _joined(name: str, value: Any) -> Any:
    """Make one tensor of nested lists that hold any, so that each gets its gradient."""
    if not isinstance(value, list | tuple):
        return value
    items = [_joined(name, item) for item in value]
    if not any(map(torch.is_tensor, items)):
        return value
    # Numbers keep their digits as float64, which only the CPU is sure to have.
    parts = [
        item.cpu()
        if torch.is_tensor(item)
        else torch.tensor(inputs.real_array(name, item), device="cpu")
        for item in items
    ]
    if len(shapes := {tuple(part.shape) for part in parts}) > 1:
        raise ProblemError(f"{name} is a list of parts with different shapes: {sorted(shapes)}")
    return torch.stack(parts)


def _tensors_in(value: object) -> Iterator["torch.Tensor"]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)
    elif torch.is_tensor(value):
        yield value


class _Items:
    """A problem, the stacks that make a batch of it, and the answers."""

    x: Dense | None
    solutions: BatchSolution | list[Solution]

    def __init__(self, kind: type[Problem], data: dict[str, Any], config: Config) -> None:
        is_matrix = inputs.stack("ridge", data.get("ridge"), 1) is not None
        axes = AXES | {"ridge": 2 if is_matrix else 0}
        for name in ("P", "ridge") if is_matrix else ("P",):
            if not inputs.is_empty(data.get(name)):
                data[name] = _symmetric_part(name, data[name])
        found = {name: inputs.stack(name, value, axes.get(name, 1)) for name, value in data.items()}
        self.stacks = {name: stack for name, stack in found.items() if stack is not None}
        blank = {name: np.zeros(stack.shape[1:]) for name, stack in self.stacks.items()}
        self.problem = kind(**data | blank)
        if self.stacks:
            batch = solve_batch(self.problem, config=config, **self.stacks).raise_for_status()  # type: ignore[arg-type]
            self.x, self.solutions = batch.x, batch
        else:
            solution = solve_with(self.problem, config).raise_for_status()
            self.x, self.solutions = solution.x, [solution]

    def gradients(self, dloss_dx: Dense, names: list[str]) -> dict[str, Dense]:
        """Return a gradient for each item of a stack, and their sum for a shared argument."""
        own = {k: self.stacks.get(k, getattr(self.problem, k)) for k in names}
        totals = {k: np.zeros(np.shape(value)) for k, value in own.items()}
        for index, given in enumerate(np.reshape(dloss_dx, (-1, self.problem.n))):
            item = self.problem.replace(**{k: stack[index] for k, stack in self.stacks.items()})
            finite = np.isfinite(given).all()
            found = differentiate(item, self.solutions[index]).backward(given) if finite else {}
            for name in names:
                total = totals[name][index, ...] if name in self.stacks else totals[name]
                if not finite:  # mixed-precision training looks for an overflow in the gradients
                    total += np.nan
                elif name in found:
                    total += np.reshape(found[name], total.shape)
        return totals


class _Minimiser(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(
        context: Any,
        kind: type[Problem],
        config: Config,
        others: dict[str, Any],
        like: "tuple[torch.dtype, torch.device | None]",
        names: tuple[str, ...],
        *tensors: "torch.Tensor",
    ) -> "torch.Tensor":
        data = others | {k: _array(k, tensor) for k, tensor in zip(names, tensors, strict=True)}
        context.items, context.names = _Items(kind, data, config), names
        context.like = [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
        context.tensors = tensors  # for their place in the graph; their values may change
        return _tensor(np.array(context.items.x), *like)

    @staticmethod
    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def backward(context: Any, dloss_dx: "torch.Tensor") -> tuple["torch.Tensor | None", ...]:
        needs = context.needs_input_grad[-len(context.names) :]
        needed = [name for name, need in zip(context.names, needs, strict=True) if need]
        found = context.items.gradients(_array("the gradient of x", dloss_dx), needed)
        gradients = [None] * (len(context.needs_input_grad) - len(needs))
        for name, like in zip(context.names, context.like, strict=True):
            gradient = _shaped(found[name], *like) if name in found else None
            if gradient is not None and torch.is_grad_enabled():
                gradient = _FirstDerivative.apply(gradient, dloss_dx, *context.tensors)
            gradients.append(gradient)
        return tuple(gradients)


class _FirstDerivative(torch.autograd.Function):  # type: ignore[misc]
    """Ties a gradient to all that it depends on, so that differentiating it again raises."""

    @staticmethod
    def forward(context: Any, gradient: "torch.Tensor", *sources: "torch.Tensor") -> "torch.Tensor":
        return gradient.clone()

    @staticmethod
    def backward(context: Any, *_: object) -> NoReturn:
        raise NotImplementedError(
            "qpbridge.torch has no second derivatives; detach() the first if it is a constant"
        )


def _array(name: str, tensor: "torch.Tensor") -> Dense:
    """Return a private copy, so that the caller may change the tensor before `backward`."""
    if tensor.is_complex():
        raise ProblemError(f"{name} holds complex values; it must hold real numbers")
    # Apple's GPU has no float64, and gives zeros if one call both moves and casts. NumPy copies:
    # PyTorch would wake its threads for that, which then spin during the solves.
    return np.array(tensor.detach().cpu().double().numpy())


def _tensor(array: Dense, dtype: object, device: object) -> "torch.Tensor":
    """Cast first and move then, for the same reason. None is the default device."""
    return torch.from_numpy(array).to(dtype).to(device or torch.get_default_device())


def _symmetric_part(name: str, value: Data) -> Data:
    """Return that of a matrix, or of each in a stack. The problem refuses any other shape."""
    stack = inputs.stack(name, value, 2)
    if stack is not None:
        is_square = stack.shape[-1] == stack.shape[-2]
        return 0.5 * (stack + np.swapaxes(stack, -1, -2)) if is_square else stack
    matrix = inputs.matrix(name, value)
    return mx.symmetric_part(matrix) if matrix.shape[0] == matrix.shape[1] else matrix


def _shaped(
    gradient: Dense, shape: tuple[int, ...], dtype: object, device: object
) -> "torch.Tensor":
    """One number stands for all entries of a bound, so its gradient is their sum."""
    gradient = np.asarray(gradient if np.size(gradient) == np.prod(shape) else np.sum(gradient))
    return _tensor(gradient.reshape(shape), dtype, device)
