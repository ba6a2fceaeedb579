"""Formulas that are short to write, and that SymPy would work on for hours or overflow its stack with."""

import math

import pytest
import sympy as sp

from manufactured import FormulaError, parse, parser

x, y = sp.symbols("x y")


def nested(pattern, count):
    """`pattern` round itself and at last round x. A # in it stands for the level, from 1."""
    text = "x"
    for level in range(1, count + 1):
        text = pattern.replace("#", str(level)).format(text)
    return text


def chained(pattern, first, count):
    """The constants c0 to c`count`, each made from the one before."""
    return {"c0": first} | {f"c{i}": pattern.format(f"c{i - 1}") for i in range(1, count + 1)}


def value(formula):
    return float(formula.xreplace({x: sp.Float(0.3), y: sp.Float(0.07)}))


@pytest.mark.parametrize(
    "pattern, cause",
    [
        ("sin({})", "nested more than 140 levels"),
        ("1/(1 + {})", "nested more than 140 levels"),
        ("abs({} - y)", "too long"),
        ("tanh({})", "hyperbolic"),
    ],
)
def test_a_long_chain_of_formulas_is_refused(pattern, cause):
    with pytest.raises(FormulaError, match=f"the constant 'c[0-9]+'.*{cause}"):
        parse("c500", chained(pattern, "x", 500))


@pytest.mark.parametrize("pattern, step", [("sin({})", math.sin), ("sqrt(1 + {})", lambda c: math.sqrt(1 + c))])
def test_a_long_chain_of_numbers_has_its_value(pattern, step):
    expected = 1.0
    for _ in range(500):
        expected = step(expected)
    assert float(parse("c500", chained(pattern, 1, 500))) == pytest.approx(expected, rel=1e-13)


def test_a_short_chain_of_numbers_stays_exact():
    assert parse("c3", chained("sin({})", 1, 3)) == sp.sin(sp.sin(sp.sin(1)))


@pytest.mark.parametrize(
    "pattern, count, step",
    [
        ("abs({} - y)", 6, lambda c, _: abs(c - 0.07)),
        ("max({} - y, x/#)", 25, lambda c, level: max(c - 0.07, 0.3 / level)),
        ("min(hypot(x - 1/#, y), {})", 25, lambda c, level: min(math.hypot(0.3 - 1 / level, 0.07), c)),
        ("conditional(x > 1/#, #, {})", 25, lambda c, level: level if 1 / level < 0.3 else c),
        ("conditional({} < y, x + #, y/#)", 3, lambda c, level: 0.3 + level if c < 0.07 else 0.07 / level),
    ],
)
def test_a_nested_formula_has_its_value(pattern, count, step):
    expected = 0.3
    for level in range(1, count + 1):
        expected = step(expected, level)
    assert value(parse(nested(pattern, count))) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "text, cause",
    [
        (nested("abs({} - y)", 25), "Each abs doubles"),
        (nested("conditional({} < y, x + #, y*#)", 25), "too many conditionals"),
        (f"conditional({nested('{} + conditional(x < #*y, x, y)', 25)} < 1, x, y)", "too many conditionals"),
    ],
    ids=["abs", "conditions in conditions", "a sum in a condition"],
)
def test_a_formula_that_doubles_at_each_level_is_refused(text, cause):
    with pytest.raises(FormulaError, match=cause):
        parse(text)


def test_a_condition_may_hold_many_layers():
    layers = {"depth": nested("conditional(y > 1/#, #, {})", 15)}
    assert value(parse("conditional(depth > 14, 1, 2)", layers)) == 1


def test_a_deep_expression_of_sympy_is_refused():
    formula = x
    for _ in range(500):
        formula = sp.sin(formula, evaluate=False)
    with pytest.raises(FormulaError, match="nested more than"):
        parse(formula)


def test_formulas_that_share_their_constants_read_them_once(monkeypatch):
    read, texts = parser._read, []
    monkeypatch.setattr(parser, "_read", lambda text, names: texts.append(text) or read(text, names))
    constants = {f"shared{i}": f"{i}*pi" for i in range(300)}
    assert [parse(name, constants) for name in constants] == [i * sp.pi for i in range(300)]
    assert len(texts) == 600


def test_a_constant_that_has_changed_is_read_again():
    constants = {"a": 1}
    assert parse("a", constants) == 1
    constants["a"] = 2
    assert parse("a", constants) == 2
    with pytest.raises(FormulaError, match="not True"):
        parse("a", {"a": True})
