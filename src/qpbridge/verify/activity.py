"""Which constraints an answer says are active."""

import numpy as np

from qpbridge.kernels.views import product, transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.verify.faces import Contact, Face
from qpbridge.verify.limits import Limits
from qpbridge.verify.optimality import Checked
from qpbridge.verify.units import floors_at


def guess_face(limits: Limits, given: Checked, least: float = 0.0) -> Face:
    """Call a constraint active where its relative multiplier exceeds its relative slack.

    A multiplier must also exceed `least`, so that rounding does not count as one.
    """
    point, cones, rows = given.point, limits.problem.cones, limits.rows
    floors = given.floors or floors_at(limits, point.x, given.cost)
    multipliers = limits.multipliers(point)
    forces = given.cost.terms + floors.gradient + np.abs(point.z_box)
    forces += transposed_terms(limits.matrix, multipliers[:rows])
    forces += transposed_terms(cones.matrix, point.z_cone)
    per_force = mx.reciprocal(forces)

    pull = np.concatenate([mx.row_max(mx.scaled(limits.matrix, columns=per_force)), per_force])
    values, terms = limits.evaluate(point.x)
    sides, limit = np.sign(multipliers), limits.at(multipliers)
    slack = sides * (limit - values) * mx.reciprocal(terms + np.abs(limit) + floors.limits)
    sides[(np.abs(multipliers) * pull <= np.maximum(slack, least)) | (pull == 0.0)] = 0.0
    sides[limits.equal & (pull > 0.0)] = 1.0

    s, s_terms = product(cones.matrix, point.x)
    head, tail = cones._parts(s + cones.offset)
    size = np.add(*cones._parts(s_terms + np.abs(cones.offset))) + floors.cones
    tau, v = cones._parts(point.z_cone)
    pull = size * np.add(*cones._parts(mx.row_max(mx.scaled(cones.matrix, columns=per_force))))
    # In the cone's two eigendirections, s pairs with z crosswise.
    contacts = np.where(
        (tau + v) * pull > np.maximum(head - tail, least * size), Contact.SURFACE, Contact.INSIDE
    )
    contacts[((tau - v) * pull > np.maximum(head + tail, least * size)) | cones._flat] = (
        Contact.APEX
    )
    return Face(sides, contacts)
