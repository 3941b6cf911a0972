"""The MPC problem of the OSQP paper (Stellato and others), as the arguments of a `QP`."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


def by_columns(**arguments):
    matrices = {name: sp.csc_matrix(arguments[name]) for name in "PGA" if name in arguments}
    for matrix in matrices.values():
        matrix.eliminate_zeros()
    return arguments | matrices


def plant(random, states):
    A = np.eye(states) + 0.1 * random.standard_normal((states, states))
    return 0.98 * A / abs(la.eigvals(A)).max(), random.standard_normal((states, states // 2))


def control(random, states, steps=10, system=None):
    """Sparse MPC of a stable plant: all states, then all inputs. Some states have no cost."""
    inputs, (A, B) = states // 2, system or plant(random, states)
    Q = np.diag(random.uniform(0, 10, states) * (random.random(states) < 0.7))
    last = la.solve_discrete_are(A, B, Q, 0.1 * np.eye(inputs))
    costs = [2 * Q] * steps + [last + last.T, 0.2 * sp.eye_array(steps * inputs)]
    free = sp.eye_array((steps + 1) * states) - sp.kron(sp.eye_array(steps + 1, k=-1), A)
    sizes = random.uniform(3, 4, states), random.uniform(0.02, 0.1, inputs)
    ub = np.append(np.tile(sizes[0], steps + 1), np.tile(sizes[1], steps))
    return by_columns(
        P=sp.block_diag(costs),
        q=np.zeros(len(ub)),
        A=sp.hstack([free, sp.kron(sp.eye_array(steps + 1, steps, k=-1), -B)]),
        b=np.append(random.uniform(-1, 1, states), np.zeros(steps * states)),
        lb=-ub,
        ub=ub,
    )
