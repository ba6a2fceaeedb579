"""The guaranteed bounds and their intervals in seeded random cases, against exact solutions."""

import functools
import itertools

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import cubes, distorted, in_ufl, norm, tagged

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution

SLIP, PORT, TRACTION, BODY, WALL = range(1, 6)
KINDS = ("pressure", "flow rate", "walls", "no walls", "symmetric")
#: The viscosity is one constant, smooth, or it jumps: along facets, on a plane through cells, or on a sphere.
MATERIALS = ("one", "smooth", "layers", "cut", "inclusion")
CONTRASTS = (1e-8, 1e-3, 10.0, 1e5, 1e8)
INTERFACE = 0.25

pytestmark = pytest.mark.filterwarnings(
    "ignore:the conditions leave a translation",
    "ignore:the viscosity",
    "ignore:.*a stiff zone touches",
    "ignore:the force may jump",
    "ignore:quadrature cannot resolve",
)


def viscosity_and_factor(d, material, contrast):
    """A viscosity, and a factor of the potential with which the stress is continuous. Both are even in x and y.

    The inclusion's are not, so it has no slip wall or port.
    """
    if material == "one":
        return "1", "1"
    if material == "smooth":
        exponent = f"{np.log(contrast) / 3:.3f}*(x^2 + y^2)"
        if contrast > 1:
            return f"exp({exponent})", f"exp(-{exponent})"
        # In 3D the rest of the flow is linear, and would leave no error.
        return f"exp({exponent})", "1" if d == 2 else "exp(-x^2 - y^2)"
    level = f"y^2 - {INTERFACE}^2"
    inside = f"y < {INTERFACE}"
    if material == "inclusion":
        level = " + ".join(f"({x} - 0.3)^2" for x in "xyz"[:d]) + " - 0.04"
        inside = f"{level} < 0"
    return f"conditional({inside}, {contrast}, 1)", f"({level})^2*conditional({inside}, 1/{contrast}, 1)"


@functools.cache
def flow(d, has_uniform_port, stress, material, contrast):
    """It slips on x = 0, and crosses y = 0 at a right angle. For a FlowRate the pressure is uniform there."""
    pressure = "3 + y*sin(x + 2*y)" + " + cos(2*x)" * (not has_uniform_port)
    viscosity, factor = viscosity_and_factor(d, material, contrast)
    options = {"stress": stress} | ({} if material == "one" else {"viscosity": viscosity})
    if d == 2:
        potential = f"{factor}*sin(2*x + x*y^2)*cos(3*y) + " + ("x^3" if material == "one" else "x")
        return ExactSolution.from_stream_function(potential, pressure, **options)
    parts = ("z*cos(2*y) + x^2*z^2", "x*y*exp(z)", "sin(2*x)*y^2") if material == "one" else ("z", "x*y", "x*(1 + z)")
    return ExactSolution.from_vector_potential([f"{factor}*({part})" for part in parts], pressure, **options)


def random_mesh(generator, d, kind, material, comm):
    """A stretched and distorted box. Half have a hole, a cavity or a tunnel. Each condition has part of a side."""
    hole = generator.choice(["none", "closed"] if d == 2 else ["none", "none", "closed", "tunnel"])
    hole = "none" if material == "inclusion" else hole
    counts = generator.integers(*{2: (1, 7), 3: (1, 4)}[d], d) + (material != "one")
    counts = counts if hole == "none" else np.maximum(counts, [3, 3, 3 * (hole == "closed")][:d])
    reach = [np.inf if kind == "no walls" else (generator.integers(n) + 1) / n for n in counts]

    def tag_of(centre):
        if min(centre.min(), 1 - centre.max()) > 1e-9:
            return TRACTION if kind == "no walls" else BODY if hole == "closed" else WALL
        if centre[0] < 1e-9 and centre[1] < reach[1]:
            return SLIP
        if centre[1] < 1e-9 and centre[0] < reach[0]:
            return PORT
        return TRACTION if kind == "no walls" or centre[0] > 1 - 1e-9 and centre[1] < reach[1] else WALL

    mesh = tagged(
        *cubes(counts, lambda cube: hole != "none" and set(cube[: 2 + (hole == "closed")]) == {1}), tag_of, comm
    )
    on_interface = np.isclose(mesh.coordinates.dat.data_ro[:, 1] * counts[1], row := counts[1] // 2)
    distorted(mesh, generator.uniform(0, 0.09) / counts.max(), generator.integers(100))
    extents = 10 ** generator.uniform(-0.7 if material == "one" else -0.25, 0.1, d)
    if material in ("layers", "cut"):
        extents[1] = INTERFACE * counts[1] / row
    mesh.coordinates.dat.data[:] *= extents
    if material in ("layers", "cut"):
        # No boundary facet is cut, so that plain quadrature gives the goals' true values.
        inner = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(float(material == "cut"))
        fd.DirichletBC(inner.function_space(), 0, "on_boundary").apply(inner)
        shift = inner.dat.data_ro[on_interface] * generator.uniform(-0.4, 0.4) / row
        mesh.coordinates.dat.data[on_interface, 1] = INTERFACE * (1 + shift)
    return mesh, hole == "closed" and kind != "no walls"


def problem_on(mesh, exact, kind):
    if kind == "walls":
        return fsa.StokesProblem.from_exact(exact)
    if kind == "free surface":
        return fsa.StokesProblem.from_exact(exact, traction=TRACTION)
    problem = fsa.StokesProblem.from_exact(exact, slip=SLIP, traction=[TRACTION] * (kind != "symmetric"))
    port = fsa.Pressure(exact.pressure)
    if kind == "flow rate":
        port = fsa.FlowRate(fd.assemble(in_ufl(exact.velocity, mesh)[1] * fd.ds(PORT, degree=24)))
    return fsa.StokesProblem(
        exact.viscosity, problem.force, {**problem.boundary, PORT: port}, exact=exact, stress=exact.stress
    )


def perturbed(solution, generator):
    """With noise from a tenth of the error to a hundred times it, which spoils g and the divergence."""
    mesh, degree = solution.mesh, solution.degree
    space = fd.VectorFunctionSpace(mesh, "CR" if degree == 1 else "CG", degree)
    noise, velocity = fd.Function(space), fd.project(solution.velocity, space)
    noise.interpolate(
        fd.as_vector(
            [
                fd.sin(fd.dot(fd.Constant(k), fd.SpatialCoordinate(mesh)))
                for k in generator.uniform(-40, 40, (mesh.geometric_dimension,) * 2)
            ]
        )
    )
    size = fsa.errors(solution).gradient * 10 ** generator.uniform(-1, 2)
    root = fd.sqrt(in_ufl(sp.sympify(solution.problem.exact.viscosity), mesh))
    velocity.assign(velocity + fd.Constant(size / norm(root * fd.grad(noise), 2 * degree)) * noise)
    return fsa.Solution.from_velocity(solution.problem, velocity)


def random_goal(generator, mesh, exact, kind, has_body):
    """A goal and its true value."""
    u, pressure, n = in_ufl(exact.velocity, mesh), in_ufl(exact.pressure, mesh), fd.FacetNormal(mesh)
    direction = generator.standard_normal(mesh.geometric_dimension)
    e, one, ds = fd.Constant(direction / np.linalg.norm(direction)), fd.Constant(1), fd.ds(domain=mesh, degree=24)
    choice = generator.integers(3)
    if has_body and (exact.stress == "symmetric" or isinstance(exact.viscosity, float)):
        stress = in_ufl(sp.sympify(exact.viscosity), mesh) * (fd.grad(u) + fd.grad(u).T) * n - pressure * n
        return fsa.Drag(BODY, direction), -fd.assemble(fd.dot(stress, e) * ds(BODY))
    if choice == 0:
        return fsa.Flux([PORT, TRACTION]), fd.assemble(fd.dot(u, n) * ds((PORT, TRACTION)))
    if choice == 1 and kind not in ("walls", "free surface"):
        return fsa.MeanPressure(PORT), fd.assemble(pressure * ds(PORT)) / fd.assemble(one * ds(PORT))
    if choice == 2 and kind not in ("walls", "free surface") and generator.random() < 0.7:
        tags = (SLIP, PORT) if kind == "symmetric" else (SLIP, PORT, TRACTION)
        mean = fd.assemble(fd.dot(u, e) * ds(tags)) / fd.assemble(one * ds(tags))
        return fsa.MeanVelocity(direction, boundary=tags), mean
    integral = fd.assemble(fd.dot(fd.SpatialCoordinate(mesh), e) * fd.dot(u, n) * ds)  # that of u·e, as div u = 0
    return fsa.MeanVelocity(direction), integral / fd.assemble(one * fd.dx(mesh))


def figures(seed, d, kind, degree, material="one", contrast=1.0, stress=None, comm=fd.COMM_WORLD):
    """The two bounds over the error, and an interval's half-width over its error."""
    generator = np.random.default_rng(seed)
    stress = stress or ("symmetric" if kind == "symmetric" or material != "one" else "gradient")
    exact = flow(d, kind == "flow rate", stress, material, contrast)
    size = 10 ** generator.uniform(-6, 4)
    exact = exact.with_viscosity(size) if material == "one" else exact
    mesh, has_body = random_mesh(generator, d, kind, material, comm)
    solution = fsa.solve(problem_on(mesh, exact, kind), mesh, degree)
    goal, truth = random_goal(generator, mesh, exact, kind, has_body)
    if generator.random() < 0.5:
        solution = perturbed(solution, generator)
    bound, error = fsa.estimate(solution, "guaranteed"), fsa.errors(solution).gradient
    assert bound.guaranteed and bound.lower <= error <= bound.total, (seed, bound, error)
    if kind == "no walls":  # a translation is free
        return bound.lower / error, bound.total / error, 0.0
    answer = fsa.evaluate(solution, goal, "guaranteed")
    assert answer.guaranteed and abs(answer.value - truth) <= answer.error + 1e-14 * abs(truth), (seed, answer, truth)
    width = answer.error / max(abs(answer.value - truth), 1e-3 * answer.error, 1e-300)
    return bound.lower / error, bound.total / error, width


def random_case(seed, d, material, degrees):
    """The arguments of `figures`. Each kind of conditions meets each contrast."""
    generator = np.random.default_rng([seed, d])
    kinds = KINDS if material != "inclusion" else ("walls", "free surface")
    kind = kinds[seed % len(kinds)]
    contrast = 1.0 if material == "one" else CONTRASTS[seed // len(kinds) % len(CONTRASTS)]
    stress = "gradient" if generator.random() < (0.5 if material == "one" else 0.2) else "symmetric"
    if d == 3 and kind == "no walls":  # the symmetric stress would leave a rotation free
        stress = "gradient"
    return seed, d, kind, int(generator.integers(degrees)) + 1, material, contrast, stress


def is_resolved(seed, d, kind, degree, material="one", contrast=1.0, stress=None):
    """Elsewhere the bounds hold but are wide. A smooth viscosity in 3D has only two to four cells for its contrast."""
    return material != "inclusion" and not (d == 3 and material == "smooth" and not 1e-3 <= contrast <= 1e3)


def check(cases):
    """Both bounds must hold in every case, and be sharp in the median of the resolved ones."""
    lower, upper, widths = np.transpose([figures(*case) for case in cases])
    print(f"{len(cases)} cases; least, median and greatest, over the error")
    print(f"lower: {np.percentile(lower, [0, 50, 100])}; upper: {np.percentile(upper, [0, 50, 100])}")
    print(f"half-width: {np.percentile(widths[widths > 0], [0, 50, 100])}")
    if any(resolved := [is_resolved(*case) for case in cases]):
        assert np.median(upper[resolved]) < 3 and np.median(lower[resolved]) > 0


def test_a_sample_with_one_viscosity():
    check([*((seed, 2, KINDS[seed % 5], 2) for seed in range(10)), *((seed, 3, "flow rate", 1) for seed in range(3))])


@pytest.mark.quick
def test_a_sample_in_layers():
    check([(seed, 2, kind, 2, "layers", 1e8) for seed, kind in enumerate(["pressure", "no walls", "symmetric"])])


@pytest.mark.parametrize(
    "case",
    [
        (0, 2, "flow rate", 2, "one", 1.0, "symmetric"),
        (1, 2, "flow rate", 2, "smooth", 1e5),
        (2, 2, "pressure", 1, "cut", 1e-3),
        (4, 2, "pressure", 2, "layers", 1e-8, "gradient"),
        (5, 3, "pressure", 2, "layers", 1e5),
    ],
    ids=str,
)
def test_a_sample_of_the_others(case):
    figures(*case)


@pytest.mark.slow
@pytest.mark.parametrize(
    "d, material, count",
    [
        *zip(itertools.repeat(2), MATERIALS, (120, 75, 100, 75, 10)),
        *zip(itertools.repeat(3), MATERIALS, (40, 25, 25, 25, 10)),
    ],
)
def test_many(d, material, count):
    check([random_case(100 + seed, d, material, 4 if d == 2 else 2) for seed in range(count)])


@pytest.mark.slow
@pytest.mark.parametrize("d, material, contrast, cells", [(3, "smooth", 1e-8, 8), (2, "inclusion", 10.0, 16)])
def test_the_unresolved_materials_are_sharp_with_more_cells_or_less_contrast(d, material, contrast, cells):
    mesh = fd.UnitSquareMesh(cells, cells) if d == 2 else fd.UnitCubeMesh(cells, cells, cells)
    solution = fsa.solve(fsa.StokesProblem.from_exact(flow(d, False, "symmetric", material, contrast)), mesh, 1)
    bound, error = fsa.estimate(solution, "guaranteed"), fsa.errors(solution).gradient
    assert bound.guaranteed and 0 < bound.lower <= error <= bound.total < 3 * error


@pytest.mark.filterwarnings("ignore:the error against the exact velocity is not integrated")
def test_a_steep_kink_on_a_sphere_is_no_jump():
    """Inside the soft sphere, the exact velocity changes by 1e-8 from one floating-point number to the next."""
    exact = flow(3, False, "gradient", "inclusion", 1e-8)
    generator = np.random.default_rng(101)
    generator.random()  # as in `figures`, whose mesh for this seed showed the fault
    mesh, _ = random_mesh(generator, 3, "free surface", "inclusion", fd.COMM_WORLD)
    zero = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    assert np.isfinite(fsa.errors(fsa.Solution.from_velocity(fsa.StokesProblem.from_exact(exact), zero)).gradient)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "case",
    [
        (1, 2, "flow rate", 2),
        (3, 2, "no walls", 2),
        (0, 3, "flow rate", 1),
        (1, 2, "flow rate", 2, "smooth", 1e5),
        (2, 2, "pressure", 1, "cut", 1e-3),
        pytest.param((3, 2, "free surface", 2, "inclusion", 10.0), marks=pytest.mark.slow),
        (5, 3, "pressure", 2, "layers", 1e5),
    ],
    ids=str,
)
def test_two_ranks_agree_with_one(case):
    assert figures(*case) == pytest.approx(figures(*case, comm=fd.COMM_SELF), rel=1e-6)
