"""The checks that every solve runs. Each returns warnings."""

from ..parallel.collectives import total
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from .bends import bend_doubts
from .faceting import curved_doubts, faceted_interfaces, faceted_rims, faceted_walls
from .locking import locking
from .missed_data import missed_data
from .viscosity import viscosity_doubts


def _unresolved_reactions(discrete: Discretisation) -> list[str]:
    messages = []
    for reaction in discrete.reactions.each:
        if count := total(discrete.comm, reaction.unresolved):
            messages.append(
                f"{reaction.name} may jump, or vary too fast for quadrature, inside {count:.0f} cells, as near"
                f" {discrete.geometry.where_largest(reaction.unresolved)}. The flow can be off there by more than eta"
                " shows. Make the mesh follow a jump, or refine it"
            )
    return messages


def before_solving(discrete: Discretisation) -> list[str]:
    """What the mesh and the data already show."""
    left_out = discrete.data.regions_without_force
    found = [
        *discrete.remarks,
        *faceted_walls(discrete),
        faceted_rims(discrete),
        faceted_interfaces(discrete),
        *curved_doubts(discrete),
        *bend_doubts(discrete),
        *viscosity_doubts(discrete),
        *_unresolved_reactions(discrete),
        left_out and f"no force is given for {left_out}, so it is zero there",
    ]
    return [message for message in found if message]


def after_solving(flow: Flow, energy: float, stress_rounding: float) -> list[str]:
    """What only the flow shows. `energy` and `stress_rounding` are the solver's `Sizes`."""
    discrete, recovery = flow.discrete, flow.recovery
    assert recovery is not None
    found: list[str | None] = [*recovery.system.free.remarks(), *missed_data(discrete, energy)]
    if (share := discrete.degree**3 * stress_rounding) > 1e-4:
        found.append(
            f"a zone that moves is up to {discrete.viscosity.contrast:.1g} times as stiff as the weakest, so round-off"
            f" may change its pressure and its forces by a share of {share:.1g}. Cap the viscosity to avoid that"
        )
    found += [locking(flow).message, recovery.round_off_warning(energy)]
    return [message for message in found if message]
