"""The command's arguments."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from manufactured.numerals import count_hint
from manufactured.viscosity import STRESSES

from .. import __version__
from ..exceptions import InputError
from ..parallel.warning_log import issue
from ..settings import AUTO, ESTIMATORS, FAMILIES, SOLVERS, STRATEGIES
from ..warnings import AmbiguousNumber, kind_of
from .functions import is_reference

_ORDER = "the degree of the curved cells; 1 makes them straight"


def count(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    hint = count_hint(text) if "_" not in text else ""  # Python reads 50_000
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"a whole number is needed, not {text!r}. {hint}".removesuffix(". "))
    if hint:
        issue(AmbiguousNumber.about(text, f"{text} is read as {int(number)}. {hint}"))
    return int(number)


def number_or_formula(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _warning_code(text: str) -> str:
    try:
        return kind_of(text).code
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _warnings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("warnings", "Each is shown with its code. These flags may be repeated.")
    for flag, text in (("--ignore-warning", "do not show these"), ("--fail-on-warning", "stop at one, with status 1")):
        group.add_argument(flag, action="append", default=[], type=_warning_code, metavar="CODE", help=text)


def _periodic(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--periodic",
        action=argparse.BooleanOptionalAction,
        help="whether to join the boundaries that the mesh file links (default: join them, with a warning)",
    )


def _flow(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the exact solution", 'A formula that starts with a minus needs a space before it: " -y".'
    )
    group.add_argument("name", nargs="?", help="a catalogue entry; see 'stokes-apost list'")
    group.add_argument(
        "--velocity", nargs="+", metavar="FORMULA", help="or your own velocity, on the unit square or cube"
    )
    group.add_argument("--stream-function", metavar="FORMULA", help="or your own stream function")
    group.add_argument("--vector-potential", nargs=3, metavar="FORMULA", help="or your own vector potential")
    group.add_argument("--pressure", metavar="FORMULA", help="the pressure that goes with it (default: 0)")
    group.add_argument("--viscosity", type=number_or_formula, help="a number or a formula (default: the entry's, or 1)")
    group.add_argument("--stress", choices=STRESSES, help="default: gradient if the viscosity is constant")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the entry or of your formulas, as in angle=5*pi/4",
    )
    group = parser.add_argument_group("the first mesh")
    group.add_argument("--mesh", type=Path, help="a Gmsh file, instead of a mesh of the solution's own domain")
    _periodic(group)
    group.add_argument("--size", type=float, help="the spacing of the vertices")
    group.add_argument("--order", type=int, help=_ORDER)
    group.add_argument("--unstructured", action="store_true", help="mesh with Netgen")


def _degree(text: str) -> int | str:
    if text != AUTO and not text.strip().lstrip("+-").isdecimal():
        raise argparse.ArgumentTypeError(f"a whole number or {AUTO} is needed, not {text!r}")
    return text if text == AUTO else int(text)


def _function(text: str) -> str:
    if not is_reference(text):
        raise argparse.ArgumentTypeError(f"MODULE:FUNCTION or FILE.py:FUNCTION is needed, not {text!r}")
    return text


class _NamesOrFunctions(list):
    """The choices of a flag that takes the library's names and the user's functions, joined by commas."""

    def __contains__(self, text: object) -> bool:
        return all(list.__contains__(self, part) or is_reference(part) for part in str(text).split(","))


def _names_or_functions(group: argparse._ActionsContainer, flag: str, names: Sequence[str]) -> None:
    choices = _NamesOrFunctions([*names, "MODULE:FUNCTION"])
    words = f"one or, joined by commas, several of: {', '.join(choices)} (default: {names[0]})"
    group.add_argument(flag, choices=choices, default=names[0], metavar="NAME", help=words)


def _method(parser: argparse.ArgumentParser, degree: bool, degrees: bool) -> None:
    group = parser.add_argument_group("the method")
    if degree:
        either = group.add_mutually_exclusive_group()
        # Text, because argparse overlooks a clash with a value that is the default itself.
        either.add_argument(
            "--degree", type=_degree, default="2", help="p (default: 2); an adaptive run also takes auto"
        )
        if degrees:
            either.add_argument("--degrees", type=int, nargs="+", metavar="P", help="several, in one table and figure")
    group.add_argument("--family", choices=FAMILIES, default="RT", help="the element (default: RT)")
    _names_or_functions(group, "--estimator", ESTIMATORS)
    group.add_argument("--penalty", type=float, help="C in C p^2/h (default: coercive on any mesh)")
    _names_or_functions(group, "--solver", SOLVERS)
    group = parser.add_argument_group("the output")
    group.add_argument("--output", type=Path, metavar="DIR", help="default: a new folder in ./results")
    group.add_argument("--overwrite", action="store_true", help="replace the results in that folder")
    group.add_argument("--full", action="store_true", help="print every column")


def _adaptive(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "refinement", "It ends at the first rule that is met. With none given, --max-dofs is 30000."
    )
    group.add_argument("--theta", type=float, default=0.3, help="the marking parameter (default: 0.3)")
    group.add_argument(
        "--marking", choices=STRATEGIES, default="dorfler", help="how cells are marked (default: dorfler)"
    )
    group.add_argument("--tolerance", type=float, help="stop once eta is at most this")
    group.add_argument("--relative-tolerance", type=float, help="the same, over the velocity's energy norm")
    group.add_argument("--max-iterations", type=count, help="stop after this many solves")
    group.add_argument("--max-dofs", type=count, help="stop after the first solve of this size")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stokes-apost",
        description="Stokes flow with pressure-robust error estimates and adaptive refinement.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(parent: argparse._SubParsersAction, name: str, text: str) -> argparse.ArgumentParser:
        return parent.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False)

    adapt = add(commands, "adapt", "refine adaptively for an exact solution")
    kinds = add(commands, "study", "run a verification study").add_subparsers(
        dest="kind", required=True, metavar="KIND"
    )
    h = add(kinds, "h", "refine the mesh uniformly")
    p = add(kinds, "p", "raise the degree on one mesh")
    viscosity = add(kinds, "viscosity", "sweep the viscosity")
    adaptive = add(kinds, "adaptive", "set adaptive against uniform refinement")
    h.add_argument("--levels", type=int, help="how many meshes (default: 5 in 2D, 3 in 3D)")
    p.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3, 4, 5, 6], metavar="P", help="default: 1 to 6")
    viscosity.add_argument(
        "--viscosities",
        type=float,
        nargs="+",
        default=[1e4, 1e2, 1, 1e-2, 1e-4],
        metavar="MU",
        help="default: 1e4 to 1e-4",
    )
    for each in (adapt, h, p, viscosity, adaptive):
        _flow(each)
        if each in (adapt, adaptive):
            _adaptive(each)
        _method(each, degree=each is not p, degrees=each is not viscosity)

    verify = add(commands, "verify", "check a Stokes solver of your own for bugs")
    verify.add_argument("solver", type=_function, metavar="MODULE:FUNCTION", help="it takes (problem, mesh, degree)")
    verify.add_argument("--degree", type=int, default=2, help="what the solver is given (default: 2)")
    verify.add_argument("--dimension", type=int, choices=(2, 3), default=2, help="of the problems (default: 2)")
    claims = verify.add_argument_group("what the solver claims", "A property that is not claimed is only reported.")
    claims.add_argument(
        "--symmetric",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="its scheme is symmetric (default: it is)",
    )
    claims.add_argument("--pressure-robust", action="store_true", help="a force that is a gradient moves nothing")
    claims.add_argument("--divergence-free", action="store_true", help="its velocity has no divergence at all")

    add(commands, "list", "show the catalogue of exact solutions")

    run = add(commands, "run", "solve the flow that a case file describes")
    run.add_argument("case", type=Path, help="the TOML file")
    run.add_argument("--output", type=Path, metavar="DIR", help="default: the case's own, or CASE-results beside it")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a constant, or a parameter of the geometry",
    )
    run.add_argument(
        "--sweep", action="append", default=[], metavar="NAME=a,b,c", help="run each value, and plot the goals"
    )
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    again.add_argument("--overwrite", action="store_true", help="replace the results in the folder")

    init = add(commands, "init", "write a commented case file for a mesh")
    init.add_argument("mesh", type=Path, help="the Gmsh file, or a geometry such as a .geo or .step file")
    _periodic(init)
    init.add_argument("--order", type=int, help=_ORDER)
    init.add_argument("--size", type=float, help="for a geometry, the size of the largest cells")
    init.add_argument("--scale", type=float, help="the file's unit of length, as 1e-3 for millimetres")
    init.add_argument("--output", type=Path, metavar="FILE", help="default: the mesh's name, ending in .toml")
    init.add_argument("--overwrite", action="store_true", help="replace that file")

    paper = add(commands, "paper", "rerun the experiments of Dong, Wang and Zhao")
    paper.add_argument(
        "--output", type=Path, metavar="DIR", required=True, help="finished experiments in it are skipped"
    )
    paper.add_argument("--quick", action="store_true", help="a small version, too coarse to judge every claim")
    paper.add_argument("--overwrite", action="store_true", help="run the finished experiments again")
    for each in (adapt, h, p, viscosity, adaptive, run, init, paper):
        _warnings(each)
    parser.set_defaults(ignore_warning=[], fail_on_warning=[])
    return parser
