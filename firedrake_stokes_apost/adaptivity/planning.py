"""Plans a step for degree="auto": one degree for the whole mesh, and how often to halve each cell.

It predicts each cell's indicator. At a singular vertex that falls like the flow's own energy, whatever the degree.
Elsewhere it falls with the degree as the velocity's modes do. Of the plans that reach the aim, the cheapest is taken.
All of it follows from one solution, so a resumed run plans as an unbroken one does.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..elements import modes
from ..meshes.refine.bisection import Cuts
from ..meshes.refine.snapping import follows_netgen
from ..parallel.collectives import total
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from .stopping import FINEST

#: The degree of the first step and the highest degree, by dimension.
FIRST_DEGREE = {2: 4, 3: 3}
_LAST_DEGREE = {2: 12, 3: 7}
#: The last on curved tetrahedra, if the next is solved for too.
_LAST_COMPARED = 4
#: The largest factor by which one step may aim to lower η, by dimension.
_REACH = {2: 1000.0, 3: 8.0}
#: Each degree has elements and tables to make, so in 2D only the even ones are taken.
_STRIDE = {2: 2, 3: 1}
#: The last step aims this far below the tolerance.
_MARGIN = 1.3
#: The share of the next η² that is left to the singular vertices.
_AT_VERTICES = 0.3
#: The most levels of refinement that a singular vertex gets in one step.
_DEEPEST = 24
#: Grading leaves rings of cells round a vertex. Their η is about a bᵖ of what the vertex had; fitted, by dimension.
_IN_RINGS = {2: (5.0, 0.3), 3: (3.0, 0.45)}
#: About how far a cell's estimated error exceeds that of the best polynomial.
_SLACK = 3.5


def aim(excess: float, dimension: int) -> float:
    """The factor by which the next step should lower an η that is `excess` times too large."""
    if math.isinf(excess):
        return _REACH[dimension] ** 0.4
    whole = _MARGIN * max(excess, 1.1)
    return whole ** (1 / math.ceil(math.log(whole) / math.log(_REACH[dimension])))


def _exponents(discrete: Discretisation, slopes: np.ndarray) -> np.ndarray:
    """For each (cell, corner), the s with ‖∇u − its mean‖ ~ r^s round a singular vertex; infinite at the others.

    It compares the vertex's cells with those of half their size. A bounded gradient has s ≥ d/2. Along a singular edge
    no vertex stands out, and grading towards points would not help.
    """
    d = discrete.dimension
    volume = discrete.geometry.volume
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    nodes, to_modes = modes.interpolation(d, max(discrete.degree - 1, 1))
    shrunk = to_modes @ modes.at(discrete.degree - 1, (nodes + np.eye(d + 1)[:, None]) / 2)  # (corner, mode, mode)

    def variation(parts: np.ndarray) -> np.ndarray:
        weights = np.broadcast_to(volume[:, None], vertices.indices.shape)
        mean = vertices.add(weights[..., None] * parts[:, :, 0]) / vertices.add(weights)[:, None]
        squares = ((parts[:, :, 0] - vertices.read(mean)) ** 2).sum(axis=2) + (parts[:, :, 1:] ** 2).sum(axis=(2, 3))
        return vertices.add(weights * squares) + 1e-300

    ratio = variation(shrunk @ slopes[:, None]) / variation(np.repeat(slopes[:, None], d + 1, axis=1))
    exponents = vertices.read(d / 2 - np.log2(ratio) / 2)
    others = np.where(np.eye(d + 1, dtype=bool), np.inf, exponents[:, None]).min(axis=2)
    stands_out = vertices.read(vertices.add(others < exponents + 0.15) == 0)
    # A polynomial smooths the singularity, so the true exponent is lower than the measured one.
    lowered = np.maximum(exponents * discrete.degree / (discrete.degree + 1), 0.3)
    return np.where(stands_out & (exponents < d / 2 - 0.1), lowered, np.inf)


def _decay(discrete: Discretisation, slopes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The factor by which one more degree lowers each cell's error.

    It is estimated from the ratio of that error to the highest two degrees of ∇u_h.
    """
    d = discrete.dimension
    p = discrete.degree
    lower = slopes[:, modes.count(d, p - 3) if p > 2 else 0 :]
    size = np.sqrt((lower**2).sum(axis=(1, 2)) * discrete.geometry.volume * discrete.viscosity.in_cells)
    return np.clip(np.sqrt(errors / _SLACK / np.maximum(size, 1e-300)), 0.1, 0.9)


def _splits(discrete: Discretisation, squares: np.ndarray, gains: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield ever larger sets of cells to halve in size, those that gain most first.

    With each set comes the sum of `squares` that is predicted after it has been refined.
    """
    benefits = squares * (1 - gains)
    whole = total(discrete.comm, squares)
    for step in range(60):
        split = benefits > whole / 1.5**step
        yield split, whole - total(discrete.comm, benefits[split])


def _work(cells: float, degree: int, dimension: int) -> float:
    return cells * (degree + 1) ** 2 if dimension == 2 else cells**1.5 * (degree + 1.5) ** 5


def plan(flow: Flow, squares: np.ndarray, errors: np.ndarray, factor: float, compares: bool) -> tuple[Cuts, int]:
    """Choose the bisections and the degree that lower the root of Σ `squares` by `factor`.

    `errors` estimate the true error in each cell. A run that `compares` also solves at the next degree.
    """
    discrete = flow.discrete
    comm = flow.discrete.comm
    d = flow.discrete.dimension
    p = flow.discrete.degree
    slopes = flow.gradient_modes() / np.sqrt(discrete.geometry.volume)[:, None, None, None]
    slopes = slopes.reshape(*slopes.shape[:2], d * d)
    budget = total(comm, squares) / factor**2

    exponents = _exponents(discrete, slopes)
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    if follows_netgen(discrete.mesh):  # projecting new vertices onto the geometry could invert tiny cells
        exponents[:] = np.inf
    is_singular = np.isfinite(exponents)
    at_vertices = vertices.add(is_singular * squares[:, None])
    share = _AT_VERTICES * budget / max(total(comm, at_vertices > 0.1 * _AT_VERTICES * budget), 1)
    levels = np.log2(np.maximum(vertices.read(at_vertices) / share, 1)) / (2 * exponents)
    room = discrete.geometry.diameter / np.maximum(
        0.5 * FINEST * abs(discrete.geometry.vertices).max(axis=(1, 2)), 1e-300
    )
    counts = np.ceil(d * np.minimum(levels, np.clip(np.log2(room), 0, _DEEPEST)[:, None])).astype(int)
    graded = counts.any(axis=1)
    size, rate = _IN_RINGS[d]
    budget -= total(comm, np.minimum(at_vertices, share) * (at_vertices > share))
    cells = discrete.geometry.cell_count + total(comm, counts)
    progress = 0.6 * total(comm, squares)

    near = graded  # a singular vertex spoils the cells near its own too, which grading will cure
    for _ in range(2):
        near = vertices.read(vertices.add(np.broadcast_to(near[:, None], counts.shape))).any(axis=1)
    decay = np.minimum(np.where(graded, rate, _decay(discrete, slopes, errors)), np.where(near, rate, 1))
    squares = squares * np.where(graded, size * rate**p, 1) ** 2
    smoothness = np.log(decay) / math.log(p / (p + 1))
    best: tuple[tuple[bool, float], int, np.ndarray] | None = None
    last = _LAST_COMPARED if compares and d == 3 and discrete.geometry.order > 1 else _LAST_DEGREE[d]
    for degree in range(p, max(min(p + 2 * _STRIDE[d], last), p) + 1, _STRIDE[d]):
        gains = np.where(graded, 0.5, 4.0 ** -np.minimum(smoothness, degree))  # a split reaches only the first ring
        for split, left in _splits(discrete, squares * decay ** (2 * (degree - p)), gains):
            work = _work(cells + 1.5 * (2**d - 1) * total(comm, split), degree, d)
            # A plan that misses the aim is charged for the further steps. One that hardly lowers η ranks last.
            cost = (True, left) if left > max(progress, budget) else (False, work * max(left / budget, 1) ** 1.5)
            best = (cost, degree, split) if best is None or cost < best[0] else best
    assert best is not None
    return Cuts(np.maximum(counts, d * best[2][:, None])), best[1]
