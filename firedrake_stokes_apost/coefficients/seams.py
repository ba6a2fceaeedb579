"""Whether a problem repeats across the seams of a periodic mesh."""

from typing import Any

import numpy as np
from firedrake import MeshGeometry

from ..enclosure.jumps import across_facets, facet_values
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.quadrature import rule
from ..enclosure.translation import translate
from ..meshes.geometry import KEEP_APART, Geometry, check_cells
from ..meshes.lineage import unjoined
from ..meshes.periodic import seam_facets
from ..meshes.tags import BoundaryTags
from ..parallel.collectives import first_point, largest
from ..problem.stokes import StokesProblem, exact_velocity_of
from ..warnings import Diagnostic, PeriodicIgnored
from .conversion import to_ufl


def seam_jump(geometry: Geometry, field: Any) -> str | None:
    """A place where this UFL differs between the two sides of a periodic mesh's seam, if there is one."""
    program = translate(geometry, [field])
    d = geometry.dimension
    size = largest(geometry.comm, abs(np.nan_to_num(sample(program, Pieces.of_cells(geometry), rule(d, 4)[0]))))
    jumps = across_facets(program, facet_values(program, seam_facets(geometry), rule(d - 1, 4)[0]), 1e5 * size)
    return first_point(geometry.comm, Pieces.of_facets(geometry, jumps > 0).centre)


def _against_joining(problem: StokesProblem, geometry: Geometry) -> str | None:
    """What makes the problem need the joined sides as boundaries, if anything does."""
    for key in filter(BoundaryTags(geometry).is_joined, problem.boundary):
        return f"boundary {key!r} has a condition"
    exact = problem.exact
    if exact is not None and exact.dimension == geometry.dimension and exact_velocity_of(problem, exact):
        fields = {"velocity": exact.velocity}
        if isinstance(exact.viscosity, float):  # else the pressure may jump where the viscosity does
            fields["pressure"] = exact.pressure
        for name, formula in fields.items():
            if seam_jump(geometry, to_ufl(formula, geometry.mesh, None)):
                return f"the exact {name} does not repeat"
    return None


def mesh_for(problem: StokesProblem, mesh: MeshGeometry) -> tuple[MeshGeometry, Diagnostic | None]:
    """`mesh`; or, with a warning, the mesh as its file has it, if the problem needs sides that were joined."""
    check_cells(mesh)
    apart = unjoined(mesh)
    if apart and isinstance(problem, StokesProblem) and (cause := _against_joining(problem, Geometry(mesh))):
        return apart(), (
            PeriodicIgnored.about(
                cause,
                f"{cause}, so all the mesh's periodic links are ignored, and those boundaries are ordinary ones."
                f" The solution lies on a mesh of its own, solution.mesh. {KEEP_APART}",
            )
        )
    return mesh, None
