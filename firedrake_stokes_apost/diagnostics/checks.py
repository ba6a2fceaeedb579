"""The checks that every solve runs. Each returns warnings."""

import numpy as np

from ..parallel.collectives import largest, total
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from ..warnings import Diagnostic, MissingForce, RoundOff, UnresolvedData
from .bends import slight_bends
from .faceting import curved_cell_warnings, faceted_interfaces, faceted_rims, faceted_walls
from .locking import locking
from .missed_data import missed_data
from .viscosity import viscosity_warnings


def _unresolved_reactions(discrete: Discretisation) -> list[Diagnostic]:
    messages = []
    for reaction in discrete.reactions.each:
        if count := total(discrete.comm, reaction.unresolved):
            messages.append(
                UnresolvedData.about(
                    reaction.name,
                    f"{reaction.name} may jump, or vary too fast for quadrature, inside {count:.0f} cells, as near"
                    f" {discrete.geometry.where_largest(reaction.unresolved)}. The flow can be off there by more than"
                    " eta shows. Make the mesh follow a jump, or refine it",
                )
            )
    return messages


def _stiff_conditions(discrete: Discretisation) -> list[Diagnostic]:
    """The stress B u is found from a u that has the round-off of the flow beside it."""
    messages = []
    for reaction in discrete.reactions.conditions.values():
        stiffness = reaction.strength * discrete.geometry.diameter**2 / discrete.viscosity.in_cells  # |B| h/μ
        if (share := np.finfo(float).eps * largest(discrete.comm, stiffness)) > 1e-4:
            message = (
                f"{reaction.name} is so stiff that round-off may change the force there by a share of {share:.1g}."
                " Make it a wall"
            )
            messages.append(RoundOff.about(reaction.name, message))
    return messages


def before_solving(discrete: Discretisation) -> list[Diagnostic]:
    """What the mesh and the data already show."""
    found = [
        *discrete.warnings,
        *faceted_walls(discrete),
        faceted_rims(discrete),
        faceted_interfaces(discrete),
        *curved_cell_warnings(discrete),
        *slight_bends(discrete),
        *viscosity_warnings(discrete),
        *_unresolved_reactions(discrete),
        *_stiff_conditions(discrete),
    ]
    if left_out := discrete.data.regions_without_force:
        found.append(MissingForce.about(left_out, f"no force is given for {left_out}, so it is zero there"))
    return [message for message in found if message]


def after_solving(flow: Flow, energy: float, stress_rounding: float) -> list[Diagnostic]:
    """What only the flow shows. `energy` and `stress_rounding` are the solver's `Sizes`."""
    discrete = flow.discrete
    recovery = flow.recovery
    assert recovery is not None
    found: list[Diagnostic | None] = [*recovery.system.free.warnings(), *missed_data(discrete, energy)]
    if (share := discrete.degree**3 * stress_rounding) > 1e-4:
        found.append(
            RoundOff.about(
                "the contrast",
                f"a zone that moves is up to {discrete.viscosity.contrast:.1g} times as stiff as the weakest, so"
                f" round-off may change its pressure and its forces by a share of {share:.1g}. Cap the viscosity to"
                " avoid that",
            )
        )
    found.append(locking(flow).message)
    return [message for message in found if message]
