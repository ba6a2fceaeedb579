"""Says when the part of the data that quadrature may have missed could matter to the computed flow."""

import math

import numpy as np

from ..enclosure.partition import Partition
from ..enclosure.points import sample
from ..enclosure.quadrature import rule
from ..parallel.collectives import total
from ..scheme.discretisation import Discretisation
from ..warnings import Diagnostic, UnresolvedData

#: The share of the flow that may be missed without a word. The measure below is mostly a few times too careful.
_SILENT = 0.02
#: About the ‖∇u‖ that a unit force drives at unit viscosity, with lengths in units of its reach.
_RESPONSE = 0.1


def _missed(parts: Partition, outputs: slice) -> np.ndarray:
    """Estimate the quadrature error in each cell, on the bounded pieces that subdivision left unresolved.

    It is the difference of two rules. Where their samples cover almost none of the data's range, it is that range.
    """
    hidden = (parts.unresolved & ~parts.smooth & ~parts.singular)[outputs]
    which = hidden.any(axis=0)
    missed = np.zeros(len(parts.pieces))
    pieces = parts.pieces[which]
    rules = [rule(parts.pieces.dimension, degree) for degree in (7, 10)]
    with np.errstate(all="ignore"):
        coarse, fine = (sample(parts.program, pieces, points, parts.literal)[outputs] for points, _ in rules)
        change = abs(fine @ rules[1][1] - coarse @ rules[0][1])
        bound = parts.miss(parts.degree)[outputs][:, which]
        unseen = np.ptp(fine, axis=2) < 0.01 * parts.known.half_width[outputs][:, which]
        means = np.fmin(np.where(unseen, 0.1 * bound, change), np.minimum(bound, 1e100))
    missed[which] = np.where(hidden[:, which], means, 0.0).sum(axis=0) * pieces.measure
    return parts.per_cell(missed)


def missed_integrals(discrete: Discretisation) -> dict[str, np.ndarray]:
    """`_missed` for each kind of data that needs more than the standard quadrature rule."""
    plan = discrete.quadrature
    d = discrete.dimension
    kinds = {
        "force": (plan.force, slice(d)),
        "traction": (plan.boundary, slice(d, 2 * d)),
        "boundary velocity": (plan.boundary, slice(d)),
    }
    return {
        name: _missed(parts, own)
        for name, (parts, own) in kinds.items()
        if parts is not None and not parts.one_rule_suffices
    }


def missed_data(discrete: Discretisation, energy_norm: float) -> list[Diagnostic]:
    """Warnings for a flow whose `Sizes.energy` is this. All ranks must call this.

    A force is judged by the flow that it could drive, not by its own size, most of which the pressure may balance.
    """
    geometry = discrete.geometry
    parts = discrete.quadrature.boundary
    comm = discrete.comm
    d = discrete.dimension
    messages = []
    for name, missed in missed_integrals(discrete).items():
        if name == "boundary velocity" and parts is not None:
            effect = total(comm, missed)
            size = parts.size[:d].sum() * total(comm, parts.pieces.measure)
        else:
            together = total(comm, missed) * (total(comm, geometry.volume) ** (1 / d)) ** (1 - d / 2)
            locally = math.sqrt(total(comm, missed**2 * geometry.diameter ** (2 - d)))
            effect = _RESPONSE * (together + locally) / discrete.viscosity.least
            size = energy_norm
        if not effect > _SILENT * size:
            continue
        where = geometry.where_largest(missed)
        messages.append(
            UnresolvedData.about(
                f"the {name} in the solve",
                f"quadrature cannot resolve the {name} near {where}: it has a layer or an interface that is too fine"
                " for this mesh, so the flow and its forces may be off by several per cent or more. Refine there, as"
                " adapt does",
            )
        )
    return messages
