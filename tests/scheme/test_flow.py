"""The norms of a flow, which are found on arrays, against Firedrake's integrals."""

import firedrake as fd
import numpy as np
import pytest
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from helpers import both

from firedrake_stokes_apost import StokesProblem
from firedrake_stokes_apost.elements import reference_cell
from firedrake_stokes_apost.scheme.discretisation import Discretisation
from firedrake_stokes_apost.scheme.flow import Flow


@both
@pytest.mark.parametrize("d, order", [(2, 3), (3, 2)])
def test_the_gradient_on_curved_cells_is_exact(d, order):
    """Only the cells at one end are curved, so a rank may have none."""
    straight = fd.RectangleMesh(8, 1, 8, 1) if d == 2 else fd.BoxMesh(4, 1, 1, 4, 1, 1)
    x = fd.SpatialCoordinate(straight)
    bend = 0.1 * fd.max_value(1 - x[0], 0) ** 2 * fd.as_vector([x[1], 1 + x[1], x[d - 1]][:d])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(straight, "CG", order)).interpolate(x + bend))
    discrete = Discretisation.of(StokesProblem(), mesh, 2)
    velocity = fd.Function(discrete.spaces.space(discrete.spaces.element("BDM", 2)))
    velocity.dat.data[:] = np.random.default_rng(0).standard_normal(velocity.dat.data_ro.shape)
    flow = Flow(discrete, velocity, 0.0, {})

    slopes = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 1)).interpolate(fd.grad(velocity))
    element = discrete.spaces.element("DG", 1)
    expected = discrete.spaces.nodes(element).read(slopes.dat.data_ro)[discrete.geometry.curved]
    found = flow.curved_gradients(element.nodes())
    points, weights = reference_cell.quadrature(d, 6)  # the integrand is rational, so both must use the same rule
    rule = QuadratureRule(PointSet(points), weights)
    energy = fd.assemble(fd.inner(fd.grad(velocity), fd.grad(velocity)) * fd.dx(scheme=rule)) ** 0.5
    assert flow.energy_norm == pytest.approx(energy, rel=1e-12)
    assert mesh.comm.allreduce(len(found)) > 0
    assert abs(found - expected).max(initial=0) <= 1e-12 * abs(expected).max(initial=0)
