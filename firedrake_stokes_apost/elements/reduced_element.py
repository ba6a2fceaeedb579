"""BDM without the interior functions that only carry divergence: {v in P_p : div v is constant}.

It holds every divergence-free function of RT and BDM, so it gives the same velocity from fewer
unknowns, with one pressure in each cell. Importing this module makes it known to Firedrake.
"""

import functools

import FIAT
import finat.element_factory
import numpy as np
import scipy.linalg
import ufl
from FIAT.dual_set import DualSet
from FIAT.finite_element import CiarletElement
from FIAT.functional import FrobeniusIntegralMoment
from FIAT.polynomial_set import PolynomialSet
from finat.fiat_elements import VectorFiatElement
from finat.ufl.elementlist import register_element

# Compiled kernels are cached under this name, so a change of basis needs a new one.
REDUCED = "Constant-divergence BDM"


@functools.cache
def _fiat_element(cell: FIAT.reference_element.Simplex, degree: int) -> CiarletElement:
    full = FIAT.BrezziDouglasMarini(cell, degree)
    d = cell.get_spatial_dimension()
    rule = FIAT.create_quadrature(cell, 2 * degree, "canonical")
    weights = rule.get_weights()
    table = full.tabulate(1, rule.get_points())
    divergence = sum(table[tuple(row)][:, i] for i, row in enumerate(np.eye(d, dtype=int).tolist()))
    variation = (divergence - (divergence @ weights)[:, None] / weights.sum()) * np.sqrt(weights)
    interior = full.entity_dofs()[d][0]
    if not interior:
        return full

    bubbles = np.tensordot(scipy.linalg.null_space(variation[interior].T, 1e-10).T, table[(0,) * d][interior], 1)
    # LAPACK may return any basis of a null space. Orthonormalising seeded combinations of the
    # projected basis functions gives the same one on every machine.
    flat = (bubbles * np.sqrt(weights)).reshape(len(bubbles), -1)
    seeds = np.random.RandomState(0).standard_normal((len(bubbles), len(interior)))
    seeded = seeds @ (table[(0,) * d][interior] * np.sqrt(weights)).reshape(len(interior), -1)
    basis = scipy.linalg.orth(flat.T)
    q, r = np.linalg.qr(basis.T @ seeded.T)
    bubbles = (basis @ (q * np.sign(np.diag(r)))).T.reshape(bubbles.shape) / np.sqrt(weights)

    nodes = full.dual_basis()[: interior[0]] + [FrobeniusIntegralMoment(cell, rule, bubble) for bubble in bubbles]
    entities = {**full.entity_dofs(), d: {0: list(range(interior[0], len(nodes)))}}
    everything = full.get_nodal_basis()
    coefficients = np.tensordot(scipy.linalg.null_space(variation.T, 1e-10).T, everything.get_coeffs(), 1)
    polynomials = PolynomialSet(cell, degree, degree, everything.get_expansion_set(), coefficients)
    return CiarletElement(polynomials, DualSet(nodes, cell, entities), degree, d - 1, "contravariant piola")


class _Reduced(VectorFiatElement):
    def __init__(self, cell: FIAT.reference_element.Simplex, degree: int) -> None:
        super().__init__(_fiat_element(cell, degree))


if REDUCED not in finat.element_factory.supported_elements:
    register_element(REDUCED, None, 1, ufl.HDiv, "contravariant Piola", (1, None), ("triangle", "tetrahedron"))
    finat.element_factory.supported_elements[REDUCED] = _Reduced
