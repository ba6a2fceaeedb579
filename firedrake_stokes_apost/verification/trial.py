"""Calls the solver, and measures what it returns by plain forms, which any element can enter."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
    solve,
)
from ufl import dx, grad, inner

from ..backend.polynomials import complete_degree, highest_degree
from ..exceptions import InputError
from ..meshes.geometry import Geometry, centroids
from ..parallel.collectives import Comm, anywhere
from ..parallel.failures import PATIENCE, cause_of, together
from ..parallel.warning_log import outside_the_run
from ..problem.stokes import StokesProblem
from ..solvers.outside import OutsideSolver, fields_of
from .problems import Frame, box, rough_flow


class SolverFailed(Exception):
    """The solver raised, or returned no usable flow. All ranks have it."""


@dataclass(frozen=True, eq=False)
class Fields:
    """What the solver returned for one problem."""

    velocity: Function
    pressure: Function | None

    @property
    def mesh(self) -> MeshGeometry:
        return self.velocity.function_space().mesh()

    @property
    def dx(self) -> ufl.Measure:
        """A rule that is exact for the fields' squares, and close for their errors."""
        return dx(self.mesh, degree=2 * highest_degree(self.velocity.ufl_element()) + 4)

    def norm(self, field: Any) -> float:
        return math.sqrt(abs(assemble(inner(field, field) * self.dx)))

    def norm_without_mean(self, field: Any) -> float:
        """That of a scalar, on the unit box."""
        return self.norm(field - Constant(assemble(field * self.dx)))

    def best_error(self, own: Function, exact: Any, of_gradient: bool) -> float:
        """The distance of `exact` from the space of `own`: in L², or for its gradient cell by cell."""
        space = FunctionSpace(self.mesh, own.ufl_element())
        nearest = Function(space)

        def product(u: Any, v: Any) -> ufl.Form:
            return (inner(u, v) + (inner(grad(u), grad(v)) if of_gradient else 0)) * self.dx

        test = TestFunction(space)
        # A sum of elements, such as CG + DG for a pressure, may hold a function twice.
        direct = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
        solve(product(TrialFunction(space), test) == product(exact, test), nearest, solver_parameters=direct)
        return self.norm(grad(exact - nearest) if of_gradient else exact - nearest)

    def cell_means(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The means of ∇u and of P in all the cells, taken back to the unit box and to μ = 1, in one order."""
        geometry = Geometry(self.mesh)
        d = geometry.dimension
        parts = [grad(self.velocity)[index] for index in np.ndindex(d, d)] + [
            0 if self.pressure is None else self.pressure
        ]
        test = TestFunction(VectorFunctionSpace(self.mesh, "DG", 0, dim=len(parts)))
        means = assemble(inner(ufl.as_vector(parts), test) * self.dx).dat.data_ro / geometry.volume[:, None]
        centres = frame.in_unit_box(centroids(geometry.vertices))
        means, centres = (np.concatenate(geometry.comm.allgather(each)) for each in (means, centres))
        means = means[np.argsort(centres @ np.sqrt([1, 2, 3][:d]))]
        rotation = frame.rotation(d)
        slopes = frame.length * rotation.T @ means[:, :-1].reshape(-1, d, d) @ rotation
        pressures = frame.length / frame.viscosity * means[:, -1]
        return slopes, pressures - pressures.mean()


def _failed(error: Exception) -> SolverFailed:
    return SolverFailed(str(error) if isinstance(error, _Unusable) else f"the solver raised {cause_of(error)}")


class _Unusable(Exception):
    """What the solver returned is no flow."""


class Trial:
    """A solver under test. All ranks must make every call."""

    def __init__(self, solver: OutsideSolver, degree: int, dimension: int, comm: Comm) -> None:
        self._solver = solver
        self._given_degree = degree
        self.dimension = dimension
        self.comm = comm

    def box(self, n: int | None = None, frame: Frame | None = None, distorted: bool = True) -> MeshGeometry:
        """A new mesh, in case the solver changes it. By default it is a small one."""
        return box(self.dimension, n or {2: 4, 3: 2}[self.dimension], self.comm, frame or Frame(), distorted)

    def solve(self, problem: StokesProblem, mesh: MeshGeometry) -> Fields:
        with together(self.comm, _failed, PATIENCE), outside_the_run():
            result = self._solver(problem, mesh, self._given_degree)
            try:
                fields = fields_of(result, mesh)
            except InputError as error:
                raise _Unusable(error) from None
        for name, field in zip(("velocity", "pressure"), fields, strict=True):
            if field is not None and anywhere(self.comm, ~(abs(field.dat.data_ro) < 1e100)):
                raise SolverFailed(f"the solver returned a {name} that is NaN, infinite or huge")
        velocity, pressure = fields
        # The solver may use its Functions again in the next call.
        return Fields(velocity.copy(deepcopy=True), None if pressure is None else pressure.copy(deepcopy=True))

    def rough(self, frame: Frame) -> Fields:
        mesh = self.box(frame=frame)
        return self.solve(rough_flow(mesh, frame), mesh)

    @cached_property
    def first(self) -> Fields:
        """The rough flow as it is. It also shows which spaces the solver has."""
        return self.rough(Frame())

    @property
    def degree(self) -> int:
        """p: the velocity's space holds every polynomial of this degree."""
        return max(complete_degree(self.first.velocity.ufl_element()), 1)

    @property
    def highest_degree(self) -> int:
        return max(highest_degree(self.first.velocity.ufl_element()), 1)

    @property
    def pressure_degree(self) -> int | None:
        pressure = self.first.pressure
        return None if pressure is None else max(complete_degree(pressure.ufl_element()), 0)

    @property
    def order(self) -> int:
        """The rate of the gradient's error that the two spaces allow."""
        return self.degree if self.pressure_degree is None else min(self.degree, self.pressure_degree + 1)
