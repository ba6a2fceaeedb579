"""Says when the part of the data that quadrature may have missed could matter to the computed flow."""

import math

from ..backend.parallel import total
from ..enclosure.quadrature import missed_integrals
from .discretisation import Discretisation

#: The share of the flow that may be missed without a word. The measure below is mostly a few times too careful.
_SILENT = 0.02
#: About the ‖∇u‖ that a unit force drives at unit viscosity, with lengths in units of its reach.
_RESPONSE = 0.1


def missed_data(grid: Discretisation, energy_norm: float) -> list[str]:
    """Warnings for a flow whose `Sizes.energy` is this. All ranks must call this.

    A force is judged by the flow that it could drive, not by its own size, most of which the pressure may balance.
    """
    geometry, survey, comm, d = grid.geometry, grid.survey, grid.comm, grid.dimension
    doubts = {}
    for name, parts, outputs in (("force", survey.force, slice(d)), ("traction", survey.boundary, slice(d, 2 * d))):
        if parts is not None and not parts.is_plain:
            missed, length = missed_integrals(parts, outputs), total(comm, geometry.volume) ** (1 / d)
            together = total(comm, missed) * length ** (1 - d / 2)
            locally = math.sqrt(total(comm, missed**2 * geometry.diameter ** (2 - d)))
            if _RESPONSE * (together + locally) / grid.viscosity.least > _SILENT * energy_norm:
                doubts[name] = missed
    if (parts := survey.boundary) is not None and not parts.is_plain:
        missed = missed_integrals(parts, slice(d))
        if total(comm, missed) > _SILENT * parts.size[:d].sum() * total(comm, parts.pieces.measure):
            doubts["boundary velocity"] = missed
    messages = []
    for name, missed in doubts.items():
        where = geometry.where_largest(missed)
        messages.append(
            f"quadrature cannot resolve the {name} near {where}: it has a layer or an interface that is too fine for"
            " this mesh, so the flow and its forces may be off by several per cent or more. Refine there, as adapt does"
        )
    return messages
