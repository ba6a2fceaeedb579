"""Numbers with units in a case file, and values from the command line. These tests solve nothing."""

import math
import random

import pytest

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cases.casefile import first_case, read_case
from firedrake_stokes_apost.cases.overrides import sweep_of
from firedrake_stokes_apost.cases.units.conversion import check_on_mesh
from firedrake_stokes_apost.cases.units.quantities import quantity

pytestmark = pytest.mark.quick

YEAR = 365.25 * 86400


@pytest.fixture
def read(tmp_path):
    def read(text, **overrides):
        viscosity = "" if "viscosity" in text else "viscosity = 1\n"
        (tmp_path / "case.toml").write_text(f'mesh = "a.geo"\n{viscosity}{text}')
        return read_case(tmp_path / "case.toml", overrides)

    return read


@pytest.mark.parametrize(
    "value, spellings",
    [
        (
            1e-3,
            [
                "1 mPa s",
                "1mPa·s",
                "1 mPa.s",
                "1 mPa-s",
                "1 mPa*s",
                "1 cP",
                "10^-3 Pa s",
                "0.1×10^-2 Pa s",
                "1e-3 kg/(m s)",
                "1 g/m/s",
                ".01 P",
            ],
        ),
        (5e-9 / 60, ["5 uL/min", "5 µL/min", "5 μl / min", "0.3 mL/h", "5 mm^3/min", "5 mm³ min⁻¹", "5 mm3 min-1"]),
        (-0.0254, ["-1 in", "−25.4 mm", " -2.54E1\u00a0mm ", "-25400 um", "-2.54 centimetres"]),
        (0.03 / YEAR, ["3 cm/yr", "3 cm/a", "30 km/Myr", "30 km/Ma"]),
        (2 * math.pi, ["60 rpm", "360 deg/s", f"{2 * math.pi} 1/s", f"{2 * math.pi} s^(-1)"]),
    ],
)
def test_every_spelling_of_a_quantity_gives_its_value(value, spellings):
    assert [quantity(text).value for text in spellings] == pytest.approx([value] * len(spellings), rel=1e-14)


def test_products_of_random_units_are_converted():
    sizes = {"mm": 1e-3, "km": 1e3, "min": 60, "h": 3600, "g": 1e-3, "bar": 1e5, "L": 1e-3, "uN": 1e-6, "ft": 0.3048}
    generator = random.Random(1)
    for _ in range(100):
        a, b, c = generator.sample(sorted(sizes), 3)
        n = generator.randint(1, 3)
        text = generator.choice([f"{a}^{n}/({b} {c})", f"{a}{n}/{b}/{c}", f"{a}**{n} * {b}^-1 {c}-1"])
        assert quantity(f"2.5 {text}").value == pytest.approx(2.5 * sizes[a] ** n / sizes[b] / sizes[c], rel=1e-13)


@pytest.mark.parametrize(
    "line, message",
    [
        ('viscosity = "1 cSt"', "viscosity must be in Pa s, or the like, but '1 cSt' is in m²/s. That is a kinematic"),
        ('viscosity = "1 mPas"', "with a space"),
        ('viscosity = "1 kg/m s"', "two ways"),
        ('viscosity = "1,5 mPa s"', "decimal comma"),
        ('viscosity.oil = "1 Pa"', r"oil in \[viscosity\] must be in Pa s"),
        ('force = [0, "-9.81 m/s^2"]', "multiply it by the density"),
        ('scale = "1 mL"', "scale must be in m,"),
        ('density = "1 kg"', "must be in kg/m³"),
        ('boundary.a.pressure = "1 Mpa"', "'Mpa' is no unit|must be in Pa"),
        ('boundary.a.velocity = ["1 mm", 0]', r"velocity in \[boundary.a\] must be in m/s"),
        ('boundary.a.velocity = ["y*1 mm/s", 0]', "use a constant with it"),
        ('output.points = [[0, "1 s"]]', "must be in m,"),
        ('shape.a.circle = { centre = [0, 0], radius = "1 Pa" }', "radius in .* must be in m,"),
        ('stop.relative_tolerance = "1 mm"', "must be a pure number"),
        ('parameters.angle = "30 deg"', "must be in m,"),
        ('constants.T = "20 °C"', "in K"),
        ('constants.a = "1 m^9^9^9"', "is no unit"),
        ("constants.a = \"1 m.__class__.__init__('a')\"", "is no unit"),
        ('constants.a = "1e300 km^9"', "too large"),
        ('constants = {U = "1 mm/s"}\nboundary.a.velocity = ["U*(1 - y^2/4)", 0]', "is a pure number, but .* is in m²"),
        ('constants = {rho = "1 g/mL", g = 9.81}\nforce = [0, "-rho*g"]', "is in kg/m³. In a formula with units"),
        ('constants = {m0 = "1 Pa s"}\nviscosity = "m0*exp(y)"', "y must be a pure number, but is in m"),
        ('constants = {m0 = "1 Pa s"}\nviscosity = "conditional(y < 0.5, m0, 2*m0)"', "y is in m, but 1/2"),
        ('constants = {a = "1 mm", b = "a + 1"}\nsize = "b"', r"b in \[constants\]"),
        ('constants = {h = 2}\nsize = "2 h"', "is in s. For constants, write products with \\*"),
    ],
)
def test_a_wrong_unit_is_refused(read, line, message):
    with pytest.raises(fsa.InputError, match=message):
        read(line)


def test_formulas_with_the_right_dimensions_are_taken(read):
    case = read("""
        viscosity = "m0*exp(A/(R*T) - abs(y)/H)*conditional(r < H and x > 0, 2, Heaviside(x - H) + 1)"
        force = ["mu*U/H^2*sin(theta)", "-rho*g*max(0, 1 - sqrt(x^2 + y^2)/H)"]
        boundary.a.velocity = ["y*(1 - y)", "omega*x"]
        stop.relative_tolerance = "0.1 %"
        [constants]
        m0 = "1e21 Pa s"
        A = "3 kJ/mol"
        R = "8.314 J/(mol K)"
        T = "1600 K"
        H = "660 km"
        U = "3 cm/yr"
        omega = "U/H"
        rho = "3.3 g/cm^3"
        g = "9.81 m/s^2"
    """)
    assert case.constants["H"] == 660e3 and case.constants["rho"] == 3300 and case.stop["relative_tolerance"] == 1e-3
    assert not case.warnings


def test_a_unit_is_never_a_constant_and_a_formula_never_a_unit(read):
    case = read(
        'constants = {m = 7, s = 5, L = 3, h = 2}\nsize = "2 m"\nscale = "2*m/s"\nboundary.a.flow_rate = "3.6 L/h"'
    )
    assert (case.size, case.scale, float(*case.boundary["a"][1])) == (2, 2.8, 1e-6)
    assert [warning.code for warning in case.warnings] == ["ambiguous-number"] * 2


def test_an_angle_or_a_percentage_does_not_make_a_case_one_in_si(read):
    case = read(
        'constants.a = "60 deg"\nboundary.a.velocity = ["cos(a)*y*(1 - y)", 0]\nstop.relative_tolerance = "1 %"'
    )
    assert not case.with_units and case.constants["a"] == pytest.approx(math.pi / 3)


def test_flow_rates_and_tolerances_are_checked_for_the_meshs_dimension(read):
    def check(text, dimension):
        case = read(text)
        check_on_mesh(case.with_units, case.goals, case.units(dimension))

    drag = 'goal.a = {drag = 1, direction = [1, 0]}\nstop.tolerance = "1 nN"\n'
    for text, message in (('boundary.a.flow_rate = "5 uL/min"', "per unit depth"), (drag, "must be in N/m")):
        check(text, 3)
        with pytest.raises(fsa.InputError, match=message):
            check(text, 2)
    with pytest.raises(fsa.InputError, match="different units"):
        check(drag + "goal.b.flux = 1", 3)


def test_a_geometrys_lengths_are_turned_into_its_own_unit(read):
    case = read('scale = "1 mm"\nconstants.D = "0.3 cm"\nparameters = {a = "20 um", b = "D/2", c = 4, n = "D/D"}')
    assert case.parameters == {"a": 0.02, "b": 1.5, "c": 4, "n": 1}


def test_set_reaches_constants_and_parameters(read, tmp_path):
    text = 'viscosity = "2*a"\nconstants = {a = "1 cP", gap = 1, idle = 1, h = 1}\nparameters = {gap = "gap", h = 2}\n'
    case = read(text, a="3 P", gap="0.5", other="1/4", **{"parameters.h": "7"})
    assert case.viscosity == 0.6 and case.parameters == {"gap": 0.5, "h": 7, "other": 0.25}
    for name, value, message in [
        ("a", "3", "in Pa s in the file"),
        ("a", "3 m", "in Pa s in the file"),
        ("idle", "2", "nothing uses"),
        ("h", "2", "both a constant and a parameter"),
        ("constants.b", "2", "cannot be set"),
        ("gap", "0,5", "decimal comma"),
    ]:
        with pytest.raises(fsa.InputError, match=message):
            read(text, **{name: value})
    (tmp_path / "a.geo").write_text("a = 1;")
    assert [warning.code for warning in read(text, a="1 cP").warnings] == ["ignored-setting"]
    with pytest.raises(fsa.InputError, match="has none"):
        first_case(tmp_path / "case.toml", {}, sweep_of("gap=1,2"))


def test_a_sweeps_values_share_a_unit():
    assert sweep_of("h=1, 2,5 um")[1:] == (["1 um", "2 um", "5 um"], [1, 2, 5], "um")
    assert sweep_of("h=1 mm,20 um")[2:] == ([1, 0.02], "mm") and sweep_of("n=1/4,-2")[2:] == ([0.25, -2], "")
    assert sweep_of("h=3,2 mm", ["2000.0 um", "5.0 um"])[2:] == ([2000, 5, 3000], "um")
    for text in ("h", "h=1 mm,2", "h=1 mm,2 s", "h=1,,2", "h=x", "h=0,1,0,2", "h=1,2 foo"):
        with pytest.raises(fsa.InputError, match="--sweep"):
            sweep_of(text)
