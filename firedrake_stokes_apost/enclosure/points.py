"""Runs a program at points of pieces."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..elements.bernstein import bernstein, lagrange, lattice
from ..forms.operations import power
from .pieces import PROBE, Pieces
from .program import Program
from .ties import TIE, tied_sign

#: About how many points are worked on at once.
BATCH = 30_000


def _bessel(general: Callable[..., Any], *quick: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, order: quick[int(order)](x) if order in (0, 1) else general(order, x)


#: The steps that need nothing but their operands, and their parameter if they have one.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "add multiply exp log sin cos sinh cosh tanh".split()},
    **{"a" + name: getattr(np, "arc" + name) for name in "sin cos tan sinh tanh".split()},
    "scale": np.multiply,
    "shift": np.add,
    "power": power,
    "erf": special.erf,
    "erfc": special.erfc,
    "besselj": _bessel(special.jv, special.j0, special.j1),
    "bessely": _bessel(special.yv, special.y0, special.y1),
    "besseli": _bessel(special.iv, special.i0, special.i1),
    "besselk": _bessel(special.kv, special.k0, special.k1),
}
_CHOICES: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "max": lambda _, a, b: np.maximum(a, b),
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
}


def _settled(level: Any, slack: np.ndarray | None, literal: tuple[Program, int] | None = None) -> Any:
    """A level that is zero on a whole piece becomes tiny, with the sign that it has inside.

    If it is a step of a program that is taken literally, it gets its `tied_sign` instead.
    """
    if slack is None or np.ndim(level) == 0:
        return level
    centre = level[:, -2:-1]
    probe = level[:, -1:]
    slack = slack * abs(probe - centre)
    tied = (abs(level[:, :-1]) <= slack).all(axis=1, keepdims=True)
    sign = tied_sign(*literal, level[:, :-1].T, slack[:, 0])[:, None] if literal else np.sign(probe)
    return np.where(tied, 1e-300 * sign, level)


def on_lattice(degree: int, pieces: Pieces, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer points that fix a polynomial of `degree` on each piece, in barycentric coordinates of its cell.

    The second result takes the values there to those at the points with these `weights` on the piece's corners.
    """
    if not degree:
        return pieces.barycentric.mean(axis=1, keepdims=True), np.ones((1, len(weights)))
    nodes = lattice(pieces.dimension + 1, degree)[0]
    if len(nodes) >= len(weights):
        return weights @ pieces.barycentric, np.eye(len(weights))
    return nodes @ pieces.barycentric, lagrange(degree, degree * weights).T


def _polynomials(
    degree: int, pieces: Pieces, barycentric: np.ndarray, weights: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that takes Bernstein coefficients, indexed (piece, function), to the values at the points of `at`."""
    if not degree:
        return lambda coefficients: np.broadcast_to(coefficients, barycentric.shape[:2])
    if weights is None:
        return partial(np.einsum, "bpq,pb->pq", bernstein(degree, barycentric))
    nodes, spread = on_lattice(degree, pieces, weights)
    table = bernstein(degree, np.concatenate([nodes, barycentric[:, -2:]], axis=1))

    def values(coefficients: np.ndarray) -> np.ndarray:
        few = np.einsum("bpq,pb->pq", table, coefficients)
        return np.hstack([few[:, :-2] @ spread, few[:, -2:]])

    return values


def at(
    program: Program,
    pieces: Pieces,
    where: np.ndarray,
    barycentric: np.ndarray,
    literal: bool = False,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """The outputs at points indexed (piece, point, coordinate) of the straight cells; indexed (output, piece, point).

    On pieces of facets the last two points must be the centre and the probe. Where a comparison is tied on a whole
    piece it is taken as written if `literal`, and else as the limit from inside. atan2 is always that limit.
    It is quicker if the points are `pieces.points` for some `weights`, and those are given.
    """
    on_facets = pieces.dimension < program.geometry.dimension
    slack = (TIE * pieces.rounding / (PROBE * pieces.diameter))[:, None] if on_facets else None
    results: dict[int, Any] = {}
    polynomials: dict[int, Callable[[np.ndarray], np.ndarray]] = {}
    if (curved := program.geometry.curved[pieces.cell]).any():
        where = where.copy()
        where[curved] += program.geometry.maps[pieces.cell[curved]].offsets_at(barycentric[curved])
    with np.errstate(all="ignore"):
        for index, (name, operands, parameter), finished in program.run():
            values = [results[operand] for operand in operands]
            if name in FUNCTIONS:
                result = FUNCTIONS[name](*values, *[parameter] * (parameter is not None))
            elif name in _CHOICES:
                result = _CHOICES[name](*values)
            elif name == "test":
                level = _settled(values[0], slack, (program, operands[0]) if literal else None)
                result = (
                    (level < 0) & (-1 in parameter) | (level == 0) & (0 in parameter) | (level > 0) & (1 in parameter)
                )
            elif name == "atan2":
                result = np.arctan2(_settled(values[0], slack), values[1])
            elif name == "wrap":
                level = _settled(values[0] - 2 * np.pi * np.round(values[0] / (2 * np.pi)), slack)
                result = level - np.where(level < 0, -np.pi, np.pi)
            elif name == "polynomial":
                if parameter.degree not in polynomials:
                    polynomials[parameter.degree] = _polynomials(parameter.degree, pieces, barycentric, weights)
                result = polynomials[parameter.degree](parameter.on(pieces.cell, pieces.facet))
            else:
                result = where[..., parameter] if name == "coordinate" else np.float64(parameter)
            results[index] = result
            for operand in finished:
                del results[operand]
    return np.array([np.broadcast_to(results[output], where.shape[:2]) for output in program.outputs], dtype=float)


def batches(count: int, points: int) -> list[slice]:
    """Runs of pieces that have about BATCH points in all. There is always one."""
    size = max(BATCH // points, 1)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def sample(program: Program, pieces: Pieces, weights: np.ndarray, literal: bool = False) -> np.ndarray:
    """The outputs at the points with these `weights` on each piece's corners, indexed (output, piece, point)."""
    parts = [pieces[batch] for batch in batches(len(pieces), len(weights))]
    return np.concatenate(
        [at(program, part, *part.points(program.geometry, weights), literal, weights)[..., :-2] for part in parts],
        axis=1,
    )
