"""A hint leads to the value or the key that was meant."""

import re

import pytest

from firedrake_stokes_apost import InputError
from firedrake_stokes_apost.cases.casefile import read_case

pytestmark = pytest.mark.quick

MESH = 'mesh = "m.msh"\n'
HEAD = MESH + "viscosity = 1\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return read_case(tmp_path / "case.toml")

    return read_text


@pytest.fixture
def refusal(read):
    def message(text):
        with pytest.raises(InputError) as error:
            read(text)
        return str(error.value).partition("case.toml: ")[2]

    return message


def suggested(message):
    """The numbers that a message tells the user to write."""
    return re.findall(r"(?:write|Write \S+ as|decimal comma,) (-?[0-9][-+0-9.eE]*?)(?:;|\.?$)", message)


@pytest.mark.parametrize("form", ["[stop]\nmax_dofs = {}", '[stop]\nmax_dofs = "{}"', "stop = {{ max_dofs = {} }}"])
@pytest.mark.parametrize(
    "typed, meant",
    [("50,000", 50_000), ("50 000", 50_000), ("50'000", 50_000), ("1.500.000", 1_500_000), ("5,00,000", 500_000)],
)
def test_the_hint_for_a_count_in_groups_gives_that_count(form, typed, meant, read, refusal):
    (number,) = suggested(refusal(HEAD + form.format(typed)))
    case = read(HEAD + form.format(number))
    assert case.stop == {"max_dofs": meant} and case.warnings == ()


@pytest.mark.parametrize("typed", ["50.000", '"50.000"'])
def test_a_count_with_a_point_before_three_zeros_gets_a_warning(typed, read):
    case = read(f"{HEAD}[stop]\n# max_dofs = 7\nmax_dofs = {typed}")
    (warning,) = case.warnings
    assert case.stop == {"max_dofs": 50} and "read as 50." in warning and suggested(warning) == ["50000"]


@pytest.mark.parametrize("typed", ["50000.0", "5e4", "5.000e4", "50_000", '"2*25000"'])
def test_a_plain_count_gets_no_warning(typed, read):
    case = read(f"{HEAD}[stop]\nmax_dofs = {typed}")
    assert case.stop == {"max_dofs": 50_000} and case.warnings == ()


@pytest.mark.parametrize(
    "typed, meant",
    [
        (".001", [0.001]),
        ("2.", [2]),
        ("1d-3", [0.001]),
        ("0,001", [0.001]),
        ('"0,001"', [0.001]),
        ("1,5e-3", [0.0015]),
        ("1,000.5", [1000.5]),
        ("1.000,5", [1000.5]),
        ("2.4 e+1", [24]),
        ('"2.4 E-3"', [0.0024]),
        ("1,500", [1500, 1.5]),
        ('"1,500"', [1500, 1.5]),
    ],
)
def test_the_hint_for_a_number_gives_each_value_that_it_may_have(typed, meant, read, refusal):
    numbers = suggested(refusal(f"{MESH}viscosity = {typed}"))
    assert [read(f"{MESH}viscosity = {number}").viscosity for number in numbers] == meant


@pytest.mark.parametrize(
    "typed, hint",
    [
        ("periodic = False", "Write false"),
        ("periodic = yes", "Write true"),
        ('periodic = "false"', "without quotes"),
        ('degree = "3"', "write degree = 3 without quotes"),
        ("```", "Remove the lines with ```"),
        ("boundary.top = { slip = True }", "Write true"),
        ("force = [0, -.5]", "as -0.5"),
        ('[goal.q]\nflow_rate = "outlet"', "Did you mean 'flux'"),
        ('[goal.q]\npressure = "inlet"', "Did you mean 'mean_pressure'"),
        ('[goal.q]\nforce = "wall"\ndirection = [1, 0]', "Did you mean 'drag'"),
        ('[goal.q]\nflux = "outlet"\nforce = [0, 1]', "belongs at the top"),
        ('[goal]\nflow_rate = "outlet"', "each goal needs a name"),
        ("[boundary.inlet]\nflux = 1", "Did you mean 'flow_rate'? A flow_rate is positive into the domain"),
        ("[boundary.top]\nforce = [1, 0]", "Did you mean 'traction'"),
        ("[boundary.top]\nslip = true\nforce = [1, 0]", "belongs at the top"),
        ("[boundary.top]\nno_slip = true", "with no condition is a no-slip wall"),
        ("kinematic_viscosity = 1e-6", "times the density"),
        ("[boundary.top]\nvelocity = (1, 0)", "square brackets"),
        ("stop.max_dofs = 3k", "3e3 for 3k"),
        ('force = ["-2*u", 0]', "a force cannot depend on the velocity"),
        ('force = ["abs(u_x)", 0]', "a force cannot depend on the velocity"),
        ('force = ["p", 0]', "a force cannot depend on the pressure"),
    ],
)
def test_a_mistake_gets_its_own_hint_alone(typed, hint, refusal):
    message = refusal(HEAD + typed)
    assert hint in message
    assert [wrong for wrong in ("belongs", "words in quotes", "'mu'") if wrong in message and wrong not in hint] == []


def test_a_constant_may_be_called_u(read):
    assert read(HEAD + 'force = ["-2*u", 0]\n[constants]\nu = 3').force == (-6, 0)


@pytest.mark.parametrize("table", ["[viscosity]\nrock = 1", "viscosity = 1\n[force]\nrock = [0, 1]"])
@pytest.mark.parametrize("line", ['stress = "symmetric"', "periodic = false"])
def test_a_setting_below_a_table_of_regions_belongs_at_the_top(table, line, refusal):
    assert "belongs at the top" in refusal(f"{MESH}{table}\n{line}")


def test_a_setting_that_could_be_a_regions_viscosity_gets_a_warning(read):
    (warning,) = read(MESH + "[viscosity]\nrock = 1\nscale = 1e-3").warnings
    assert "'scale' stands under [viscosity]" in warning and "belongs at the top" in warning


@pytest.mark.parametrize(
    "line",
    [
        "a." * 1500 + "a = 1",
        "[" + '"a" . ' * 1500 + "a]",
        "constants = { " + "a." * 1500 + "a = 1 }",
        "force = " + "[" * 1500 + "]" * 1500,
    ],
    ids=["key", "heading", "inline", "brackets"],
)
def test_deep_nesting_is_refused_with_its_line(line, refusal):
    assert "line 3 is nested too deeply" in refusal(HEAD + line)


def test_dots_and_brackets_in_text_are_no_nesting(read):
    name = "a.[" * 40
    assert list(read(f"{HEAD}# {name}\n[boundary.'{name}']\nslip = true").boundary) == [name]


def test_many_regions_with_many_constants(read):
    regions = "".join(f'region{i} = "c{i}"\n' for i in range(300))
    constants = "".join(f'c{i} = "c{i - 1} + 1"\n' for i in range(1, 300))
    case = read(f"{MESH}[viscosity]\n{regions}[constants]\nc0 = 1\n{constants}")
    assert case.viscosity == {f"region{i}": i + 1 for i in range(300)}
