"""Named exact solutions, each with its domain, source and regularity."""

import copy
import difflib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import sympy as sp

from . import geodynamics, singular
from .domains import Box
from .parser import Formula, parse
from .solution import ExactSolution, scaled
from .symbols import FormulaError
from .viscosity import parse_viscosity

_PAPER = "Dong, Wang and Zhao"
_HERE = "made for this catalogue"


@dataclass(frozen=True)
class Entry:
    """A catalogue entry. `build` takes the `parameters`, which are listed with their defaults."""

    formula: str
    source: str
    regularity: str
    build: Callable[..., ExactSolution]
    parameters: dict[str, str] = field(default_factory=dict)


def _from_formulas(
    velocity: tuple[str, ...], pressure: str, source: str, regularity: str, domain: Box | None = None
) -> Entry:
    formula = f"u = ({', '.join(velocity)}), P = {pressure}"
    return Entry(formula, source, regularity, lambda: ExactSolution(velocity, pressure, domain=domain))


def _boundary_layer(width: sp.Expr) -> ExactSolution:
    if not (width.is_number and width > 0):
        raise FormulaError(f"the width of the layer must be a positive number, not {width}")
    return ExactSolution(("1 - exp(-y/width)", 0), "x*y", parameters={"width": width})


_BUMP = "(1 - cos(2*pi*x))*(1 - cos(2*pi*y))"
_BUMP_3D = _BUMP + "*(1 - cos(2*pi*z))"
_WAVE = "sin(2*pi*x)*cos(2*pi*y)"
_BURSTEDDE = (
    ("x + x^2 + x*y + x^3*y", "y + x*y + y^2 + x^2*y^2", "-2*z - 3*x*z - 3*y*z - 5*x^2*y*z"),
    "x*y*z + x^3*y^3*z - 5/32",
)
_BURSTEDDE_VISCOSITY = "exp(1 - beta*(x*(1 - x) + y*(1 - y) + z*(1 - z)))"
_CORNER = (
    "u = curl r^(1+l) (a cos((1-l) t) - b cos((1+l) t)), P = 4 mu l a r^(l-1) sin((1-l) t) + x^3 + y^3,"
    " with t the angle from the bisector and sin(l angle) + l sin(angle) = 0"
)
_SHELL = "u = curl (a/r^2 + b + c r^2 + d r^4 + e r^5) sin(2 theta) under the outward force (r/2.22)^2 cos(2 theta)"
_KRAMER = "Kramer, Davies and Wilson's cylindrical shell"

ENTRIES = {
    "smooth": Entry(
        f"u = curl {_BUMP}, P = {_WAVE}", _PAPER, "analytic", lambda: ExactSolution.from_stream_function(_BUMP, _WAVE)
    ),
    "smooth3d": Entry(
        f"u = curl (0, 0, {_BUMP_3D}), P = {_WAVE}",
        "smooth, carried over to 3D",
        "analytic",
        lambda: ExactSolution.from_vector_potential((0, 0, _BUMP_3D), _WAVE),
    ),
    "lshape": Entry(_CORNER + ", angle = 3 pi/2", _PAPER, "", lambda: singular.corner_flow(3 * sp.pi / 2, True)),
    "corner3d": Entry(
        "u = 20/7 P1 (x, y, z) + 55/14 r^2 grad P1, P = mu P1 + r^2, with P1 = Re ((x + y)/sqrt(2) + i z)^(-4/5)",
        _PAPER,
        "u in H^(1+s) and P in H^s for s < 0.7",
        singular.cube_corner_flow,
    ),
    "corner": Entry(_CORNER, "lshape, at any re-entrant angle", "", singular.corner_flow, {"angle": "7*pi/4"}),
    "noflow": _from_formulas(("0", "0"), "1000*(x^3 + y^3 + x*y - 3/4)", _HERE, "polynomial"),
    "noflow3d": _from_formulas(("0", "0", "0"), "1000*(x^3 + y^3 + z^3 + x*y*z - 7/8)", _HERE, "polynomial"),
    "poiseuille": _from_formulas(
        ("4*y*(1 - y)", "0"), "8*mu*(4 - x)", "plane Poiseuille flow", "polynomial", Box((0, 0), (4, 1))
    ),
    "donea-huerta": _from_formulas(
        ("x^2*(1 - x)^2*(2*y - 6*y^2 + 4*y^3)", "-y^2*(1 - y)^2*(2*x - 6*x^2 + 4*x^3)"),
        "x*(1 - x) - 1/6",
        "Donea and Huerta",
        "polynomial",
    ),
    "burstedde": _from_formulas(*_BURSTEDDE, "Burstedde and others, at constant viscosity", "polynomial"),
    "burstedde-variable": Entry(
        f"u and P as in burstedde, mu = {_BURSTEDDE_VISCOSITY}",
        "Burstedde and others",
        "polynomial",
        lambda beta: ExactSolution(*_BURSTEDDE, _BURSTEDDE_VISCOSITY, parameters={"beta": beta}, stress="symmetric"),
        {"beta": "20"},
    ),
    "solcx": Entry(
        "u = curl F(x) sin(pi y) under f = (0, sin(pi y) cos(pi x)), with slip all round; mu = 1 for x < 1/2, and the"
        " contrast beyond",
        "Zhong's SolCx, as in ASPECT's benchmark code",
        "analytic on either side of x = 1/2",
        geodynamics.solcx,
        {"contrast": "1e6"},
    ),
    "solkz": Entry(
        "u = curl G(y) sin(3 pi x) under f = (0, sin(2 y) cos(3 pi x)), with slip all round; mu = contrast^y",
        "Revenaugh and Parsons' SolKz, as in ASPECT's benchmark code",
        "analytic",
        geodynamics.solkz,
        {"contrast": "1e6"},
    ),
    "inclusion": Entry(
        "u + i v = 2 w/(m + 1), P = 0 and mu = m, the contrast, for r < R = 0.2; beyond, u + i v = w + A (-R^2/z"
        " - R^2 z/w^2 + R^4/w^3), P = -4 A R^2 Re z^-2 and mu = 1; with z, w = x +- i y, A = (m - 1)/(m + 1) and f = 0",
        "Schmid and Podladchikov's inclusion under pure shear",
        "analytic on either side of r = 0.2",
        geodynamics.inclusion,
        {"contrast": "1000"},
    ),
    "shell-slip": Entry(
        _SHELL + ", with slip on both circles", _KRAMER, "analytic", lambda: geodynamics.shell(slip=True)
    ),
    "shell-no-slip": Entry(
        _SHELL + ", with u = 0 on both circles", _KRAMER, "analytic", lambda: geodynamics.shell(slip=False)
    ),
    "wannier": Entry(
        "u = curl (A L + D y + E r^2 + y h), P = -2 mu dh/dx, with h = B (1 + y)/a + C (1 - y)/b + F L, L = log(a/b),"
        " a, b = x^2 + (1 +- y)^2; the inner cylinder turns at unit speed and the outer one stands still",
        "Wannier's eccentric cylinders",
        "analytic",
        singular.eccentric_cylinders_flow,
    ),
    "boundary-layer": Entry(
        "u = (1 - exp(-y/width), 0), P = x*y",
        _HERE,
        "analytic, with a layer at y = 0",
        _boundary_layer,
        {"width": "0.02"},
    ),
}


def names() -> list[str]:
    """The names that `get` knows."""
    return list(ENTRIES)


@functools.lru_cache(maxsize=32)
def _build(name: str, *values: sp.Expr) -> ExactSolution:
    entry = ENTRIES[name]
    exact = entry.build(*values)
    exact.name = name
    exact.source = entry.source
    exact.regularity = entry.regularity or exact.regularity
    return exact


def get(name: str, viscosity: Formula | None = None, **parameters: Formula) -> ExactSolution:
    """Return a catalogue entry, at its own viscosity unless one is given.

    A number multiplies an entry's variable viscosity. ``corner`` takes an `angle` in radians, ``boundary-layer`` a
    `width`, ``solcx``, ``solkz`` and ``inclusion`` a `contrast`, and ``burstedde-variable`` a `beta`.
    """
    if name not in ENTRIES:
        near = difflib.get_close_matches(str(name), ENTRIES, n=1)
        hint = f"did you mean {near[0]!r}? " if near else ""
        raise FormulaError(f"no solution is called {name!r}; {hint}The catalogue has {', '.join(ENTRIES)}")
    defaults = ENTRIES[name].parameters
    if unknown := parameters.keys() - defaults.keys():
        raise FormulaError(f"{name} has no parameter {min(unknown)!r}; it takes {', '.join(['viscosity', *defaults])}")
    exact = _build(name, *(parse(parameters.get(key, default)) for key, default in defaults.items()))
    if viscosity is None:
        return copy.copy(exact)
    viscosity = parse_viscosity(viscosity, dimension=exact.dimension)
    return scaled(exact, viscosity) if isinstance(viscosity, float) else exact.with_viscosity(viscosity)
