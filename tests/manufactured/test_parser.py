import math
import random

import pytest
import sympy as sp

from manufactured import FormulaError, parse

pytestmark = pytest.mark.quick

x, y, z = sp.symbols("x y z")


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-x^2", -(x**2)),
        ("2^3^2", 512),
        ("2**-1 * x", x / 2),
        ("1/2/4", sp.Rational(1, 8)),
        ("1 - x - y", 1 - x - y),
        ("0.1 + 0.2 - 0.3", 0),
        ("1e-3*sin(π*x) − y²", sp.sin(sp.pi * x) / 1000 - y**2),
        ("atan2(y, x) + ln(e)", sp.atan2(y, x) + 1),
        ("conditional(0 < x < 1 or y >= 2, 1, z)", sp.Piecewise((1, (x > 0) & (x < 1) | (y >= 2)), (z, True))),
        ("Piecewise((x, x < 1), (2, True))", sp.Piecewise((x, x < 1), (2, True))),
    ],
)
def test_reads(text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    "text, cause",
    [
        ("9**9**9", "power is too large"),
        ("((x + 1)^99)^99", "power is too large"),
        ("2^(x + 1e9)", "power is too large"),
        ("exp(1e9*log(9))", "power is too large"),
        ("exp(exp(exp(exp(9))))", "too large"),
        ("1e999999999", "too large"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 6000 + "x", "too long"),
        ("1,5*x", "decimal comma"),
        ("sin(0,5*x)", "decimal comma"),
        ("2x", "products with"),
        ("sinn(x)", "did you mean 'sin'"),
        ("t*x", "unknown symbol 't'"),
        ("x/0", "not finite"),
        ("sqrt(-1)*x", "not a real number"),
        ("x < 1", "condition"),
        ("", "it ends"),
        ("x.real", "found '.'"),
        ("__import__('os')", "unknown function"),
        ("Piecewise((1, x < 0))", "condition True"),
    ],
)
def test_refuses(text, cause):
    with pytest.raises(FormulaError, match=cause):
        parse(text)


@pytest.mark.parametrize("value", [math.nan, math.inf, True, None, 1j, [1], sp.Symbol("t"), sp.oo * x])
def test_refuses_other_values(value):
    with pytest.raises(FormulaError):
        parse(value)


def test_symbols_are_matched_by_name():
    assert parse(0.1 * sp.Symbol("x", positive=True)) == x / 10


def test_constants():
    assert parse("2*b*x", {"a": 1.5, "b": "a^2"}) == 9 * x / 2
    with pytest.raises(FormulaError, match="cannot name a constant"):
        parse("x", {"x": 1})
    doubling = {"c0": "x"} | {f"c{i}": f"sin(c{i - 1}) + cos(c{i - 1})" for i in range(1, 40)}
    with pytest.raises(FormulaError, match="too long|nested"):
        parse("c39", doubling)


def random_formula(generator, depth):
    """Text and its value at (x, y) = (0.3, 0.7), computed in plain floats."""
    if depth == 0:
        number = round(generator.uniform(0.1, 3), 2)
        return generator.choice([("x", 0.3), ("y", 0.7), ("pi", math.pi), (str(number), number)])
    (a, p), (b, q) = random_formula(generator, depth - 1), random_formula(generator, generator.randrange(depth))
    return generator.choice(
        [
            (f"({a} + {b})", p + q),
            (f"({a}-{b})", p - q),
            (f"({a} * {b})", p * q),
            (f"({a}/(1 + {b}^2))", p / (1 + q**2)),
            (f"(-{a}**2)", -(p**2)),
            (f"sin({a})", math.sin(p)),
            (f"exp(cos({a}))", math.exp(math.cos(p))),
            (f"max({a}, {b})", max(p, q)),
            (f"sqrt(1 + abs({a}))", math.sqrt(1 + abs(p))),
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_have_the_value_of_plain_arithmetic(seed):
    generator = random.Random(seed)
    for _ in range(25):
        text, value = random_formula(generator, 3)
        for formula in (parse(text), parse(str(parse(text)))):
            assert float(formula.subs({x: 0.3, y: 0.7})) == pytest.approx(value, rel=1e-10, abs=1e-12), text


def test_random_junk_is_read_or_refused_cleanly():
    generator = random.Random(1)
    pieces = [*"xy019.,()+-*/^<&|'[ ", "**", "sin(", "log(", "max(", "1e9", "conditional(", "True", "é", "atan2("]
    read = 0
    for _ in range(4000):
        try:
            formula = parse("".join(generator.choices(pieces, k=generator.randint(1, 7))))
        except FormulaError:
            continue
        assert formula.free_symbols <= {x, y}
        read += 1
    assert read > 50


@pytest.mark.parametrize(
    "text, expected",
    [
        ("10²³", 10**23),
        ("x²³ + 10⁻³*y⁴", x**23 + y**4 / 1000),
        ("-x²^3*2^y²", -(x**6) * 2 ** (y**2)),
        ("r^2", x**2 + y**2),
        ("e^((x - 1)/1e-3)", sp.exp(1000 * x - 1000)),
        ("exp(-1/1e-5)", sp.exp(-100000)),
        ("conditional(x == 1 or y != 0, 1, 2)", sp.Piecewise((1, sp.Eq(x, 1) | sp.Ne(y, 0)), (2, True))),
        ("besselj(1, x) + erfc(y)*sech(x) + Mod(x, 2)", sp.besselj(1, x) + sp.erfc(y) * sp.sech(x) + sp.Mod(x, 2)),
        ("Heaviside(0)", 1),
    ],
)
def test_reads_what_analysts_type(text, expected):
    assert parse(text) == expected


def test_a_constant_keeps_a_name_that_formulas_also_have():
    assert parse("r*theta + erfc*Mod", {"r": 2, "theta": "r + 1", "erfc": 5, "Mod": "x"}) == 6 + 5 * x
    assert parse(sp.Symbol("r") ** 2) == x**2 + y**2 and parse("θ") == parse("theta")
    assert float(parse("theta").subs({x: -1, y: 1})) == pytest.approx(3 * math.pi / 4)
    for attempt in (lambda: parse("a", {"a": "2*r", "r": 1}), lambda: parse("1 - r^2", dimension=3)):
        with pytest.raises(FormulaError, match="r is not defined yet"):
            attempt()
