"""A formula's parameters are Constants: a new value compiles nothing, and gives what its number would."""

import contextlib
import pickle
import re

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import both, norm

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cases.casefile import read_case
from firedrake_stokes_apost.coefficients.conversion import to_ufl
from firedrake_stokes_apost.enclosure.pieces import Pieces
from firedrake_stokes_apost.enclosure.points import sample
from firedrake_stokes_apost.enclosure.translation import translate
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.problem.fields import as_field
from manufactured import ExactSolution, FormulaError, parse
from manufactured.parameters import parameters_in

#: The corners are among them, so that a formula meets 0/0 on the axes and ties on its switches.
POINTS = np.vstack([np.eye(3), [[0.2, 0.3, 0.5], [0.61, 0.13, 0.26]]])


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(2, 2)


@pytest.fixture
def no_compiling(monkeypatch):
    """A context in which any new kernel fails the test, even one that is on the disk from an earlier run."""
    import pyop2.compilation
    from firedrake import tsfc_interface

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            for module, name in ((tsfc_interface, "tsfc_compile_form"), (pyop2.compilation, "make_so")):
                patch.setattr(module, name, lambda *args, **kwargs: pytest.fail("a new kernel was needed"))
            yield

    return context


def written_in(text, parameters):
    for name, value in reversed(parameters.items()):
        text = re.sub(rf"\b{name}\b", f"({value})", text)
    return text


def values(formula, mesh):
    geometry = Geometry(mesh)
    return sample(translate(geometry, [to_ufl(formula, mesh, fd.Constant(0.37))]), Pieces.of_cells(geometry), POINTS)


def signature(formula, mesh):
    """What decides the kernel."""
    expression = to_ufl(formula, mesh, fd.Constant(0.37))
    return (ufl.inner(expression, expression) * fd.dx(mesh)).signature()


def assert_same_values(formula, expected, mesh):
    for own, other in zip(values(formula, mesh), values(expected, mesh), strict=True):
        finite = np.isfinite(other)
        assert np.isfinite(own[finite]).all()
        assert abs(own[finite] - other[finite]).max(initial=0) <= 1e-13 * abs(other[finite]).max(initial=0)


@pytest.mark.quick
@pytest.mark.parametrize(
    "text, parameters",
    [
        # A parameter is zero.
        ("k*log(x) + y", {"k": 0}),
        ("sin(k*x)/x + m*y", {"k": 0, "m": 2}),
        ("(k - m)/x + y", {"k": 0.3, "m": "0.1*3"}),
        # Parameters cancel.
        ("k/x - m/x + y", {"k": 2, "m": 2}),
        ("k*(1/x + y) - m/x", {"k": 2, "m": 2}),
        ("(a + b - c)*1e20*x + y", {"a": 0.1, "b": 0.2, "c": 0.3}),
        ("k*x - m*x", {"k": "1 + 1e-15", "m": 1}),
        ("(x + a)*b - c", {"a": 1e15, "b": 3, "c": 3e15}),
        ("(sin(k*x) - sin(2*x))/x + m*y", {"k": 2, "m": 3}),
        ("(x - a)/(x - b)", {"a": 0.5, "b": 0.5}),
        ("(x - a)/abs(x - b)", {"a": 0.5, "b": 0.5}),
        ("k*(x - a)/abs(x - a)", {"k": -3, "a": 0.5}),
        ("sqrt(k*x)/sqrt(x)", {"k": 3}),
        ("sqrt(k^2*(x - 0.5)^2)", {"k": -3}),
        # They stand in exponents.
        ("k*x^n", {"k": 2, "n": 1}),
        ("(x - 2)^n", {"n": 3}),
        ("r^a*sin(a*theta)", {"a": "5/3"}),
        ("x^a*x^b", {"a": 1.5, "b": -0.5}),
        ("k^x + k^m*y", {"k": 2.5, "m": 0.123}),
        ("besselj(n, k*x)", {"n": 2, "k": 3}),
        # They stand in switches.
        ("conditional(x < a, k*y, m)", {"a": 0.5, "k": 2, "m": -1}),
        ("conditional(k > 1, x, log(x - 5))", {"k": 2}),
        ("conditional(k == m, x, y)", {"k": 0.3, "m": "0.1 + 0.2"}),
        ("conditional(k*x < m, 1, 2)", {"k": -0.2, "m": -0.1}),
        ("conditional(k*x >= m, 1, 2)", {"k": 0.6, "m": 0.3}),
        ("conditional(y == h, k, 0)", {"h": "0.1*10", "k": 2}),
        ("conditional(a < x < b, 1, 0)", {"a": 0.7, "b": 0.2}),
        ("max(k*x, m*y) + min(k, m) + Heaviside(k - m) + sign(k*(x - 0.5))", {"k": -2, "m": -2}),
        ("conditional(sqrt(abs(x)) + k >= x - k, m*x*y, x)", {"k": 3, "m": 2}),
        ("Mod(x, a)", {"a": 0.3}),
        # They have extreme sizes.
        ("a*b*x/c", {"a": 1e-200, "b": 1e-200, "c": 1e-300}),
        ("(a*x)^2/b^2", {"a": 1e-170, "b": 1e-150}),
        ("exp(k*x)*exp(-k)", {"k": 600}),
        ("exp(k*(x - 1))/(1 - exp(-k))", {"k": 1e4}),
        ("(1 - exp(-k))*x/k", {"k": 1e-18}),
        ("rho*g*(1 - alpha*T*y)/eta", {"rho": 3300, "g": 9.81, "alpha": 3e-5, "T": 1600, "eta": 1e21}),
    ],
)
def test_a_field_and_its_derivatives_are_those_with_the_numbers_written_in(text, parameters, mesh):
    own = as_field((text, 0), "f", parameters)
    other = as_field((written_in(text, parameters), 0), "f")
    assert (own.degree, own.is_zero) == (other.degree, other.is_zero)
    for name in ("formula", "jacobian", "curl"):
        assert_same_values(getattr(own, name), getattr(other, name), mesh)


@pytest.mark.parametrize(
    "stream_function, pressure, viscosity, parameters",
    [
        ("A*r^a*sin(a*theta)", "B*x", 1, {"A": 2, "a": "5/3", "B": 3}),
        ("A*sin(k*x)*exp(k*y)", "B*sin(k*x*y)", 1e-3, {"A": 1e-9, "k": 2, "B": 1e20}),
        ("A*sin(k*x)*exp(m*y)", "B*y", 1e21, {"A": 3, "k": 2, "m": 2, "B": 1e-5}),
        ("A*y^3/3", "B*x", 0.5, {"A": 3, "B": 3}),
        ("A*x^2*y^2 + B*sin(x)", "B/r", "exp(B*y)", {"A": 3, "B": 0}),
        ("conditional(y < h, y^2/2, (y - h)^2/(2*m) + h*y - h^2/2)", 0, "conditional(y < h, 1, m)", {"h": 0.5, "m": 9}),
    ],
)
def test_an_exact_flow_is_that_with_the_numbers_written_in(stream_function, pressure, viscosity, parameters, mesh):
    texts = (stream_function, str(pressure), str(viscosity))
    own = ExactSolution.from_stream_function(*texts, parameters=parameters)
    other = ExactSolution.from_stream_function(*(written_in(text, parameters) for text in texts))
    assert parameters_in(own.parametric.velocity)
    for part, expected in vars(other.formulas).items():
        assert_same_values(getattr(own.parametric, part), expected, mesh)


@pytest.mark.quick
@pytest.mark.parametrize(
    "text",
    [
        "k*y*(m - y)",
        "k*sin(m*x) + m*sin(k*y)",
        "exp(-((x - k)^2 + y^2)/m^2)/(pi*m^2)",
        "conditional(x < k, m*y, mu*k)",
        "abs(y - k) + max(x, m*y)",
        "w*cos(w*y)",
    ],
)
def test_the_form_does_not_depend_on_the_values(text, mesh):
    fields = [
        as_field((text, "k"), "f", {"k": k, "m": m, "w": "k*pi/m"})
        for k, m in ((0.3, 0.7), (0.9, 0.2), (1, 3), (-2.5, 1e-3), (1e-9, 1e12))
    ]
    for name in ("formula", "jacobian", "curl"):
        assert len({signature(getattr(field, name), mesh) for field in fields}) == 1


@pytest.mark.quick
def test_only_parameters_become_constants(mesh):
    field = as_field(("2.5*x + sin(3*y)", "k*x + 7*y"), "f", {"k": 0.4})
    first, second = to_ufl(field.formula, mesh, None)
    assert first == to_ufl(parse("2.5*x + sin(3*y)"), mesh, None)
    terminals = ufl.corealg.traversal.traverse_unique_terminals(second)
    assert [float(node) for node in terminals if isinstance(node, fd.Constant)] == [0.4]


@pytest.mark.parametrize("text", ["x/(k - 2)", "sqrt(1 - k)*x", "(1e200*k)^2*x", "x^(100*k)"])
def test_a_value_that_makes_no_sense_is_refused(text):
    with pytest.raises(FormulaError):
        fsa.Velocity((text, 0), parameters={"k": 2})


@pytest.mark.quick
def test_public_formulas_hold_numbers():
    exact = ExactSolution.from_stream_function("sin(k*x)*y^2", "k*x", "1 + k*y", parameters={"k": 3})
    other = ExactSolution.from_stream_function("sin(3*x)*y^2", "3*x", "1 + 3*y")
    assert parameters_in(exact.parametric.force)
    for name in ("velocity", "pressure", "force", "curl_force", "viscosity", "formulas"):
        assert getattr(exact, name) == getattr(other, name)
    assert fsa.StokesProblem.from_exact(exact).viscosity == other.viscosity
    assert pickle.loads(pickle.dumps(exact)).parametric == exact.parametric


@pytest.mark.parametrize(
    "name, key, sweep",
    [
        ("boundary-layer", "width", (0.02, 0.3)),
        ("burstedde-variable", "beta", (20, 3)),
        ("solcx", "contrast", (1e6, 0.01)),
        ("solkz", "contrast", (1e6, 30)),
        ("inclusion", "contrast", (1000, 0.1)),
        ("inclusion", "viscosity", (1, 1e21)),
    ],
)
def test_the_catalogue_has_one_form_for_all_values(name, key, sweep, mesh):
    flows = [manufactured.get(name, **{key: value}) for value in sweep]
    if flows[0].dimension == 3:
        mesh = fd.UnitCubeMesh(1, 1, 1)
    for part in vars(flows[0].formulas):
        assert len({signature(getattr(flow.parametric, part), mesh) for flow in flows}) == 1, part
        if mesh.geometric_dimension == 2:
            assert_same_values(getattr(flows[1].parametric, part), getattr(flows[1].formulas, part), mesh)


@both
def test_a_second_value_compiles_nothing_and_gives_its_own_flow(mesh, no_compiling):
    """The flow is u = (U y + G y (1 − y)/2μ, 0), which degree 2 reproduces."""

    def check(speed, drive, viscosity):
        parameters = {"U": speed, "G": drive}
        wall = fsa.Velocity(("U*y + G*y*(1 - y)/(2*mu)", 0), parameters=parameters)
        problem = fsa.StokesProblem(viscosity, ("G", "U*y"), {"on_boundary": wall}, parameters=parameters)
        solution = fsa.solve(problem, mesh, 2)
        y = fd.SpatialCoordinate(mesh)[1]
        exact = fd.as_vector([fd.Constant(speed) * y + fd.Constant(drive / 2 / viscosity) * y * (1 - y), 0])
        assert norm(solution.velocity - exact) < 1e-12 * norm(exact)
        assert fsa.estimate(solution).total < 1e-11 * norm(exact) * viscosity**0.5

    check(2.0, 3.0, 0.7)
    with no_compiling():
        check(5.0, -0.25, 1.0)
        check(1e-9, 3e12, 1e21)


@both
def test_a_sweep_of_an_exact_flow_with_a_variable_viscosity_compiles_once(mesh, no_compiling):
    texts = ("sin(k*x)*y^2", "k*x*y", "1 + m*y")

    def numbers(exact):
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact), mesh, 2)
        errors = fsa.errors(solution)
        return errors.gradient, errors.velocity_l2, fsa.estimate(solution).total

    numbers(ExactSolution.from_stream_function(*texts, parameters={"k": 1.5, "m": 0.25}))
    second = {"k": 0.5, "m": 0.75}
    with no_compiling():
        found = numbers(ExactSolution.from_stream_function(*texts, parameters=second))
    expected = numbers(ExactSolution.from_stream_function(*(written_in(text, second) for text in texts)))
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_case_files_constants_are_parameters(tmp_path, mesh):
    fields = []
    for speed in (2, 0.3):
        text = f'mesh = "a.msh"\nviscosity = 1\n[constants]\nU = {speed}\n[boundary.1]\nvelocity = ["U*y^2", 0]\n'
        (tmp_path / "case.toml").write_text(text)
        _, velocity = pickle.loads(pickle.dumps(read_case(tmp_path / "case.toml").boundary["1"]))
        assert velocity == (parse(f"{speed}*y^2"), 0)
        fields.append(as_field(velocity, "the velocity").formula)
    assert signature(fields[0], mesh) == signature(fields[1], mesh)
