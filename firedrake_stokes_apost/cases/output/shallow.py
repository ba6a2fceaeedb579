"""How far the flow in the plane of a shallow channel may be from that in the channel itself."""

import math
from collections.abc import Sequence

import numpy as np

from ...estimators.goal.answer import Answer
from ...parallel.collectives import total
from ...scheme.flow import Flow
from ...warnings import Diagnostic, ShallowModel

#: Without a goal, the model's error goes unmentioned up to this share.
_SILENT = 1e-3


def duct_error(width: float, depth: float) -> float:
    """The share by which the plane model's flow rate exceeds that of a straight duct, under the same pressure drop."""
    reach = math.sqrt(3) * width / depth
    plane = width * depth**3 * (1 - math.tanh(reach) / reach)
    long, short = max(width, depth), min(width, depth)
    k = np.arange(1.0, 200, 2)
    sides = 192 * short / (np.pi**5 * long) * (np.tanh(k * np.pi * long / (2 * short)) / k**5).sum()
    return plane / (long * short**3 * (1 - sides)) - 1


def shallow_warning(flow: Flow, depth: float, answers: Sequence[Answer]) -> Diagnostic | None:
    """The mean width is twice the area over the length of the walls."""
    discrete, geometry, comm = flow.discrete, flow.discrete.geometry, flow.discrete.comm
    lengths = (geometry.boundary_integrals[..., -1] * discrete.reactions.rubbing).sum(axis=1)
    if not (length := total(comm, lengths)):
        return None
    width = 2 * total(comm, geometry.cell_rule(0)[1]) / length
    error = abs(duct_error(width, depth))
    if error <= min((answer.relative_error for answer in answers), default=_SILENT):
        return None
    return ShallowModel.about(
        "the depth",
        f"the channel is solved in its plane, and no error bar includes the error of that model. In a straight duct of"
        f" this one's mean width, {width / depth:.3g} times its depth, it would be {100 * error:.2g}% of the flow rate."
        " It is more where the channel is narrower, and round obstacles that are no wider than it is deep",
    )
