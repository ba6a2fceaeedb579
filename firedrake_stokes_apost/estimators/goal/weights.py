"""The weight of a goal's integral over a boundary, on one mesh."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant

from ...coefficients.fields import DerivedField, MeshField
from ...elements.bernstein import lattice
from ...enclosure.jumps import facet_values
from ...enclosure.partition import SHALLOW
from ...exceptions import InputError, not_finite
from ...parallel.collectives import anywhere
from ...problem.fields import PressureField
from ...problem.goals import Integral
from ...scheme.discretisation import Discretisation
from ...scheme.on_facets import FacetWeight


def constant_vector(discrete: Discretisation, integral: Integral) -> np.ndarray:
    """The weight of an integral whose weight is a constant vector."""
    vector = np.array(integral.constant)
    if len(vector) != discrete.dimension:
        raise InputError(f"its direction has {len(vector)} components, but the mesh has dimension {discrete.dimension}")
    return vector


def vector_weight(discrete: Discretisation, integral: Integral, in_cells: bool = False) -> Any:
    """The weight in UFL. A scalar one is multiplied by the normal."""
    field = integral.weight_as_field()
    viscosity = discrete.viscosity
    value = MeshField(field, discrete.geometry, viscosity.for_data(on_boundary=not in_cells)).value
    return -value if isinstance(field, PressureField) else value


def only_on(marker: Any, vector: Any) -> Any:
    """`vector` where the function `marker` is 1. Elsewhere it is zero, even if `vector` has no value there."""
    return ufl.conditional(ufl.gt(marker, 0.5), vector, ufl.zero(*vector.ufl_shape))


class VaryingWeight:
    """A vector w on some boundary facets, and zero on the others. All ranks must use it together."""

    def __init__(self, discrete: Discretisation, integral: Integral, facets: np.ndarray, scale: float) -> None:
        self._discrete = discrete
        self._facets = facets
        self._vector = Constant(scale) * vector_weight(discrete, integral)
        self.value = self.on(facets)

    def on(self, facets: np.ndarray) -> Any:
        """w in UFL, on these of its facets alone."""
        return only_on(self._discrete.geometry.facet_function(facets & self._facets), self._vector)

    def field_on(self, facets: np.ndarray) -> DerivedField:
        return DerivedField.varying(self.on(facets))

    @cached_property
    def _samples(self) -> np.ndarray:
        """The weight at a lattice of points on each facet, indexed (cell, facet, point, i)."""
        discrete = self._discrete
        points = lattice(self._discrete.dimension, 4)[0]
        if (program := discrete.quadrature.program("the goal's weight", [self._vector])) is None:
            raise InputError("its weight must be a formula, or a Function of a plain element")
        values = facet_values(program, self._facets, points)
        if anywhere(discrete.comm, ~np.isfinite(values)):
            raise not_finite("its weight", "somewhere on its boundary")
        return values

    @property
    def means(self) -> np.ndarray:
        """About its mean on each facet, indexed (cell, facet, i)."""
        return self._samples.mean(axis=2)

    @property
    def sizes(self) -> np.ndarray:
        """About its largest length on each facet."""
        return np.linalg.norm(self._samples, axis=3).max(axis=2)

    @cached_property
    def for_quadrature(self) -> FacetWeight:
        """w, with a partition on which both it and the problem's data are smooth."""
        discrete, data = self._discrete, self._discrete.data
        expressions = [data.velocity, data.traction, self.value]
        tolerance = {2: 1e-13, 3: 1e-6}[discrete.dimension]
        return FacetWeight(
            self.value, discrete.quadrature.on_boundary(expressions, discrete.degree + 9, tolerance, SHALLOW)
        )
