"""The form of the stress, where a problem leaves it out and the mesh decides it."""

import dataclasses

import numpy as np

from manufactured.viscosity import is_default

from ..meshes.geometry import Geometry
from ..meshes.tags import BoundaryTags
from ..problem.conditions import REST, is_slip
from ..problem.stokes import StokesProblem
from ..warnings import DefaultStress, Diagnostic

SYMMETRIC_FOR_SLIP = (
    "a slip wall is curved and no stress was given, so it is the symmetric one, under which that wall is free of shear"
    " stress. A Traction is of that stress too. Pass stress='symmetric' to say that this is meant"
)
GRADIENT_WITH_SLIP = (
    "a slip wall is curved, and the stress is the gradient form, in which such a wall is not free of shear"
    " stress. Pass stress='symmetric' for free slip, or stress='gradient' to say that this is meant"
)


def _has_curved_slip(problem: StokesProblem, geometry: Geometry) -> bool:
    slipping = [key for key, condition in problem.boundary.items() if is_slip(condition)]
    if geometry.order == 1 or not slipping:
        return False
    tags = BoundaryTags(geometry)
    masks = {key: tags.mask(key) for key in problem.boundary if key != REST}
    masks[REST] = geometry.on_boundary & ~np.any([*masks.values()], axis=0)
    return geometry.is_bent(np.any([masks[key] for key in slipping], axis=0))


def with_stress_for(problem: StokesProblem, geometry: Geometry) -> tuple[StokesProblem, list[Diagnostic]]:
    """The problem with the stress that it has on this mesh, and a warning if a curved slip wall bears on that."""
    if not is_default(problem.stress) or not _has_curved_slip(problem, geometry):
        return problem, []
    if problem.exact is not None:  # its data were derived for the gradient form
        return problem, [DefaultStress.about("gradient", GRADIENT_WITH_SLIP)]
    return dataclasses.replace(problem, stress="symmetric"), [DefaultStress.about("symmetric", SYMMETRIC_FOR_SLIP)]
