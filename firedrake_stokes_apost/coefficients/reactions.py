"""The terms that users add, on one mesh: A u in the momentum equation, and B u in a boundary condition.

They hold no derivative of u, so each is a field of matrices. All later stages see only those.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import FacetNormal, SpatialCoordinate, TestFunction, TrialFunction
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from manufactured.parser import Parameters
from manufactured.symbols import shorten

from ..enclosure.partition import partition
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.program import Program
from ..enclosure.quadrature import rule
from ..enclosure.translation import translate
from ..exceptions import InputError, not_finite
from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere, first_point
from ..problem.conditions import Friction, has_reaction
from ..problem.fields import ByRegion, Scalar, Tag, as_scalar
from ..problem.stokes import StokesProblem, terms_of
from .boundary import Boundary
from .conversion import NO_ONE_VISCOSITY
from .curved_switches import with_curved_switches
from .fields import RegionChoice, by_label, is_zero, scalar_on
from .one_sided import in_own_branch
from .transfer import frozen_copy, have_same_values
from .viscosity.field import Viscosity

#: The rules integrate a matrix as if it had this polynomial degree at most.
_HIGHEST_DEGREE = 8
#: A matrix is resolved where it is proved to lie this close to such a polynomial, relative to its size.
_TOLERANCE = 1e-3
#: A matrix is checked at the points of a rule of this degree.
_SAMPLE_DEGREE = 4
_ROUND_OFF = 1e-12


class OnThisMesh:
    """See `problem.terms.OnMesh`."""

    def __init__(self, geometry: Geometry, viscosity: Any, parameters: Parameters | None, name: str) -> None:
        self.mesh = geometry.mesh
        self.x = SpatialCoordinate(self.mesh)
        self.normal = FacetNormal(self.mesh)
        self._viscosity = viscosity
        #: The regions that coefficients have been given for.
        self.regions: list[Tag] = []
        self._geometry = geometry
        self._parameters = parameters
        self._owner = name
        self._name = f"a coefficient of {name}"

    @property
    def viscosity(self) -> Any:
        if self._viscosity is None:
            raise InputError(f"{self._owner} needs the viscosity, but {NO_ONE_VISCOSITY}")
        return self._viscosity

    def _parsed(self, data: Any, name: str) -> Scalar:
        return as_scalar(data, name, self._parameters, self._geometry.dimension)

    def _in_ufl(self, scalar: Scalar) -> Any:
        return scalar_on(scalar, self.mesh, self._viscosity, self._name)

    def coefficient(self, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return self._in_ufl(self._parsed(data, self._name))
        by_region = ByRegion.of(data, self._name, self._parsed)
        self.regions += by_region.parts
        return RegionChoice(by_region, self._geometry)([self._in_ufl(part) for part in by_region.parts.values()])


def _matrix_of(strong_form: Callable[[Any, Any], Any], on: OnThisMesh, geometry: Geometry, name: str) -> Any:
    """The matrix A for which `strong_form` is A u. Raise if there is none."""
    d = geometry.dimension
    space = geometry.space("DG", 1, d)
    u = TrialFunction(space)
    v = TestFunction(space)
    try:
        force = strong_form(u, on)
        if isinstance(force, tuple | list):
            force = ufl.as_vector(list(force))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed: {shorten(error)}. It must build UFL; pass a formula or a dict through on.coefficient"
        ) from error
    if getattr(force, "ufl_shape", None) != (d,):
        raise InputError(f"{name} must return a UFL vector with {d} components, not {shorten(force)}")
    if is_zero(force):
        return ufl.zero(d, d)
    if any(map(extract_arguments, extract_type(force, ufl.classes.Derivative))):
        raise InputError(f"{name} holds a derivative of u. Only terms of the form A u, for a matrix A, can be added")
    try:
        check_integrand_arity(expand_derivatives(ufl.inner(force, v)), (v, u))
    except ArityMismatch:
        raise InputError(f"{name} is not linear in u. A part that is free of u belongs in the data") from None
    columns = [ufl.replace(force, {u: ufl.as_vector(axis)}) for axis in np.eye(d).tolist()]
    matrix = ufl.as_matrix([[column[row] for column in columns] for row in range(d)])
    return with_curved_switches(frozen_copy(matrix, geometry.mesh, name), geometry)


class Reaction:
    """The checked matrix of one term in the cells, or of one condition on its facets. All ranks must make it."""

    def __init__(self, name: str, matrix: Any, geometry: Geometry, pieces: Pieces, regions: list[Tag]) -> None:
        self.name = name
        self.matrix = matrix
        self.regions = regions
        self._geometry = geometry
        self._pieces = pieces
        self._program = self._translated()
        #: The matrix's polynomial degree, or the one that quadrature takes it to have.
        self.degree = int(min(self._program.degree, _HIGHEST_DEGREE))
        eigenvalues = self._checked_eigenvalues()
        #: In each owned cell, the integral of the largest eigenvalue over the cell or its facets, over the volume;
        #: and the same of the least.
        self.strength, self.least = (
            np.bincount(pieces.cell, own * pieces.measure, geometry.size) / geometry.volume
            for own in (eigenvalues.max(axis=(1, 2)), np.maximum(eigenvalues.min(axis=(1, 2)), 0))
        )
        #: The owned cells in which the matrix jumps, or varies faster than quadrature can follow.
        self.unresolved = np.zeros(geometry.size, dtype=bool)
        if self._program.degree > _HIGHEST_DEGREE:
            self.unresolved = partition(self._program, pieces, _HIGHEST_DEGREE, _TOLERANCE).subdivided

    def _translated(self) -> Program:
        if self._pieces.dimension == self._geometry.dimension and extract_type(self.matrix, ufl.classes.FacetNormal):
            raise InputError(f"{self.name} uses the normal, which only a boundary has")
        try:
            program = translate(self._geometry, [self.matrix])
        except NotEnclosable as obstacle:
            raise InputError(f"{self.name} cannot be checked, since it holds {obstacle}") from None
        if not program.compiles:
            raise InputError(f"{self.name} holds a special function that Firedrake lacks; interpolate it")
        return program

    def _samples(self) -> np.ndarray:
        """The matrix, indexed (piece, point, i, j)."""
        d = self._geometry.dimension
        points = rule(self._pieces.dimension, _SAMPLE_DEGREE)[0]
        values = sample(self._program, self._pieces, points)  # (entry, piece, point)
        return np.moveaxis(values, 0, -1).reshape(len(self._pieces), len(points), d, d)

    def _checked_eigenvalues(self) -> np.ndarray:
        """Indexed (piece, point, eigenvalue). Raise unless the matrix is finite, symmetric and not negative."""
        comm, centres = self._geometry.comm, self._pieces.centre
        matrices = self._samples()
        if where := first_point(comm, centres[~np.isfinite(matrices).all(axis=(1, 2, 3))]):
            raise not_finite(self.name, f"near {where}")
        round_off = _ROUND_OFF * abs(matrices).max(axis=(1, 2, 3))
        skew = abs(matrices - matrices.swapaxes(2, 3)).max(axis=(1, 2, 3))
        if where := first_point(comm, centres[skew > round_off]):
            raise InputError(f"{self.name} is not symmetric near {where}, and the solvers need it to be")
        eigenvalues = np.linalg.eigvalsh(matrices)
        if where := first_point(comm, centres[eigenvalues.min(axis=(1, 2)) < -round_off]):
            raise InputError(
                f"{self.name} is negative near {where}, so it would drive the flow. It stands on the left-hand side,"
                " where a drag is +alpha*u"
            )
        return eigenvalues

    def work_between(self, fields: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """∫ A r·s for each pair of the vector fields, which `fields` gives at points; indexed (..., field, i)."""
        pieces = self._pieces
        points, weights = rule(pieces.dimension, _SAMPLE_DEGREE)
        values = fields(self._geometry.maps[pieces.cell].at(points @ pieces.barycentric))
        works = values @ self._samples() @ values.swapaxes(2, 3)  # (piece, point, field, field)
        return self._geometry.comm.allreduce(np.einsum("p,q,pqmn->mn", pieces.measure, weights, works))


@dataclass(frozen=True, eq=False)
class Reactions:
    """All that a problem adds to Stokes' operator. It is false if there is nothing."""

    boundary: Boundary
    terms: tuple[Reaction, ...]
    #: By the label of the condition.
    conditions: Mapping[int, Reaction]

    @classmethod
    def of(cls, problem: StokesProblem, boundary: Boundary, viscosity: Viscosity) -> "Reactions":
        """A term whose matrix is a literal zero is left out."""
        geometry = boundary.geometry
        terms = []
        conditions = {}
        for name, term in terms_of(problem).items():
            on = OnThisMesh(geometry, viscosity.for_data(), problem.parameters, name)
            if not is_zero(matrix := _matrix_of(term.strong_form, on, geometry, name)):
                terms.append(Reaction(name, matrix, geometry, Pieces.of_cells(geometry), on.regions))
        for label, (key, (condition, facets)) in enumerate(zip(problem.boundary, boundary.parts, strict=True), start=1):
            if has_reaction(condition) and anywhere(geometry.comm, facets):
                kind = "friction" if type(condition) is Friction else f"reaction of {type(condition).__name__}"
                name = f"the {kind} on boundary {key!r}"
                parameters = getattr(condition, "parameters", None) or problem.parameters
                on = OnThisMesh(geometry, viscosity.for_data(on_boundary=True), parameters, name)
                if not is_zero(matrix := _matrix_of(condition.reaction, on, geometry, name)):
                    conditions[label] = Reaction(name, matrix, geometry, Pieces.of_facets(geometry, facets), on.regions)
        return cls(boundary, tuple(terms), conditions)

    @property
    def each(self) -> tuple[Reaction, ...]:
        return (*self.terms, *self.conditions.values())

    def is_like(self, other: "Reactions") -> bool:
        """Whether both have the same matrices. All ranks must ask."""
        mesh = self.boundary.geometry.mesh
        if len(self.terms) != len(other.terms) or self.conditions.keys() != other.conditions.keys():
            return False
        return all(have_same_values(a.matrix, b.matrix, mesh) for a, b in zip(self.each, other.each, strict=True))

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def degree(self) -> int:
        """What the matrices add to the degree of a quadrature rule."""
        return max((reaction.degree for reaction in self.each), default=0)

    @cached_property
    def strength(self) -> np.ndarray:
        """In each owned cell, about ∫ A u·u + ∫ B u·u over ∫ u·u at most."""
        return sum((reaction.strength for reaction in self.each), np.zeros(self.boundary.geometry.size))

    def resistance(self, least: bool = False) -> np.ndarray:
        """In each owned cell, about the largest eigenvalue of A; or its `least`."""
        zero = np.zeros(self.boundary.geometry.size)
        return sum((term.least if least else term.strength for term in self.terms), zero)

    @cached_property
    def rubbing(self) -> np.ndarray:
        """The facets that take a shear stress from the flow: the walls, and the slip walls that have a reaction."""
        boundary = self.boundary
        return np.any([boundary.wall, *(boundary.slip & boundary.parts[i - 1][1] for i in self.conditions)], axis=0)

    @cached_property
    def in_cells(self) -> Any:
        """A. On a facet where it jumps, each cell has its own limit."""
        geometry = self.boundary.geometry
        matrix = ufl.zero(geometry.dimension, geometry.dimension)
        for term in self.terms:
            own = in_own_branch(term.matrix, geometry)
            if own is not term.matrix:  # a cell that a switch crosses has no branch of its own
                own = ufl.conditional(ufl.gt(geometry.cell_function(term.unresolved), 0.5), term.matrix, own)
            matrix += own
        return matrix

    @cached_property
    def on_boundary(self) -> Any:
        """B, and zero on the facets of other conditions."""
        geometry = self.boundary.geometry
        matrices = {}
        normal = FacetNormal(geometry.mesh)
        for label, reaction in self.conditions.items():
            matrices[label] = reaction.matrix
            # The tangential velocity is held weakly, so a tangential force there would be inconsistent.
            if self.boundary.parts[label - 1][0].fixes_tangential:
                matrices[label] = ufl.dot(normal, ufl.dot(reaction.matrix, normal)) * ufl.outer(normal, normal)
        return by_label(self.boundary.labels, matrices, (geometry.dimension, geometry.dimension))
