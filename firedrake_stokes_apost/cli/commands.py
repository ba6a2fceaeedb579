"""What each subcommand does. Each imports Firedrake only once its cheap checks have passed."""

import dataclasses
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import manufactured
from manufactured import ExactSolution
from manufactured.catalogue import ENTRIES
from manufactured.solution import viscosity_text

from ..backend.versions import require_firedrake
from ..cases.casefile import Case, first_case, read_case
from ..cases.overrides import assignments, sweep_of
from ..exceptions import InputError, check_degree
from ..parallel.warning_log import filtered, recorded
from ..settings import AUTO
from .collector import importing
from .functions import chosen, loaded

#: The exit status of a run that did not reach its tolerance, or of a solver that failed a check.
NOT_MET = 3
_TOLERANCES = ("tolerance", "relative_tolerance")


def list_command(options: Namespace) -> int:
    for name, entry in ENTRIES.items():
        exact = manufactured.get(name)
        facts = {"formula": entry.formula, "domain": exact.domain, "viscosity": viscosity_text(exact.viscosity)}
        facts |= {"source": exact.source, "regularity": exact.regularity}
        if entry.parameters:
            facts["parameters"] = ", ".join(f"{key} = {value}" for key, value in entry.parameters.items())
        print(f"{name} ({exact.dimension}D)")
        for key, value in facts.items():
            print(textwrap.fill(str(value), 110, initial_indent=f"  {key:<12}", subsequent_indent=" " * 14))
    return 0


def _exact(options: Namespace) -> ExactSolution:
    makers: list[tuple[Any, Any]] = [
        (options.velocity, ExactSolution),
        (options.stream_function, ExactSolution.from_stream_function),
        (options.vector_potential, ExactSolution.from_vector_potential),
    ]
    own = [(formula, make) for formula, make in makers if formula is not None]
    if len(own) + (options.name is not None) != 1:
        raise InputError(
            "give one of: a catalogue name (see 'stokes-apost list'), --velocity, --stream-function, --vector-potential"
        )
    parameters = {name.strip(): value for name, _, value in (item.partition("=") for item in options.set)}
    if own:
        ((formula, make),) = own
        viscosity = 1.0 if options.viscosity is None else options.viscosity
        return make(formula, options.pressure or 0, viscosity, parameters=parameters, stress=options.stress)
    if options.pressure is not None:
        raise InputError(f"{options.name} has its own pressure; --pressure goes with your own velocity")
    if parameters.keys() & {"name", "viscosity"}:
        raise InputError("--set takes an entry's own parameters; see 'stokes-apost list'")
    if options.stress is not None:
        raise InputError(f"{options.name} has its own stress; --stress goes with your own velocity")
    return manufactured.get(options.name, options.viscosity, **parameters)


def _study(options: Namespace, kind: str, uniform: bool = True) -> int:
    exact = _exact(options)
    degrees = getattr(options, "degrees", None)
    for degree in degrees or [options.degree]:
        if degree != AUTO or kind != "adaptive":
            check_degree(degree, exact.dimension)
    if options.mesh and (options.size is not None or options.unstructured):
        raise InputError("--size and --unstructured make a mesh, so they cannot go with --mesh")
    if options.periodic is not None and not options.mesh:
        raise InputError("--periodic and --no-periodic are about the links in a mesh file, so they need --mesh")
    require_firedrake()
    from ..meshes.domains import initial_mesh
    from ..meshes.io.reading import read_mesh
    from ..parallel.collectives import on_root, say
    from ..reports import folder as results
    from ..studies import series

    mesh = (
        read_mesh(options.mesh, periodic=options.periodic, order=options.order)
        if options.mesh
        else initial_mesh(exact, options.size, unstructured=options.unstructured, order=options.order)
    )
    names = {
        "h": ("degree", "levels"),
        "p": ("degrees",),
        "viscosity": ("degree", "viscosities"),
        "adaptive": ("degree", "theta", "marking", *_TOLERANCES, "max_iterations", "max_dofs"),
    }[kind]
    settings = {name: getattr(options, name) for name in (*names, "family", "penalty")}
    settings |= {name: chosen(getattr(options, name), mesh.comm, options.family) for name in ("estimator", "solver")}
    if degrees and kind != "p":
        settings["degree"] = degrees
    if kind == "adaptive":
        settings["uniform"] = uniform
        if options.tolerance is options.relative_tolerance is options.max_iterations is options.max_dofs is None:
            del settings["max_dofs"]
    default = Path("results", f"{exact.name}-{kind}")
    folder = options.output or (default if options.overwrite else on_root(mesh.comm, lambda: results.unused(default)))
    with results.hold(folder, mesh.comm):
        if not options.overwrite:
            results.refuse_if_used(folder, mesh.comm)
        study = getattr(series, f"{kind}_study")(exact, mesh=mesh, verbose=True, **settings)
        say(
            mesh.comm,
            f"\n{study.table(options.full)}"
            + (f"\nStopped: {study.settings['reason']}." if kind == "adaptive" else ""),
        )
        results.clear(folder, mesh.comm)
        results.write_study(study, folder)
        say(
            mesh.comm,
            f"\nResults are in {folder.resolve()}: {', '.join(on_root(mesh.comm, lambda: results.results_in(folder)))}",
        )
    return NOT_MET if any(map(settings.get, _TOLERANCES)) and not study.settings["converged"] else 0


def adapt_command(options: Namespace) -> int:
    return _study(options, "adaptive", uniform=False)


def study_command(options: Namespace) -> int:
    return _study(options, options.kind)


def verify_command(options: Namespace) -> int:
    check_degree(options.degree, options.dimension)
    require_firedrake()
    from firedrake import COMM_WORLD

    from ..verification.run import verify

    settings = {
        name: getattr(options, name) for name in ("dimension", "symmetric", "pressure_robust", "divergence_free")
    }
    return 0 if verify(loaded(options.solver, COMM_WORLD), options.degree, **settings).passed else NOT_MET


def run_command(options: Namespace) -> int:
    overrides = assignments(options.set)
    if len(options.sweep) > 1:
        raise InputError("--sweep takes one name. For a second, run a sweep for each of its values, with --set")
    sweep = sweep_of(options.sweep[0]) if options.sweep else None
    case = read_case(options.case, overrides) if sweep is None else first_case(options.case, overrides, sweep)
    # The flags take precedence over the file.
    ignored = {*case.ignored_warnings, *options.ignore_warning} - {*options.fail_on_warning}
    fatal = {*case.fatal_warnings, *options.fail_on_warning} - {*options.ignore_warning}
    with filtered(ignored, fatal):
        with importing():
            with recorded() as on_import:
                require_firedrake()
            from ..cases.run import run_case
            from ..cases.sweep import run_sweep

        def completed(case: Case) -> Case:
            return dataclasses.replace(case, warnings=(*case.warnings, *on_import), ignored_warnings=tuple(ignored))

        if sweep is None:
            summary = run_case(completed(case), options.output or case.folder, options.resume, options.overwrite)
            return NOT_MET if case.has_tolerance and not summary["converged"] else 0
        points = run_sweep(
            case,
            sweep,
            lambda text: completed(case.with_overrides(overrides | {sweep.name: text})),
            options.output or Path(f"{case.folder}-{sweep.name}"),
            options.resume,
            options.overwrite,
        )
    statuses = {point.status for point in points}
    return 1 if "failed" in statuses else NOT_MET if "not converged" in statuses else 0


def init_command(options: Namespace) -> int:
    require_firedrake()
    from ..cases.template import write_template

    path = options.output or options.mesh.parent / f"{options.mesh.stem}.toml"
    picture = write_template(
        options.mesh, path, options.overwrite, options.order, options.size, options.scale, options.periodic
    )
    if picture:
        print(f"{picture} shows the boundaries.")
    print(f"Wrote {path}. Give it a force or some boundary conditions, then: stokes-apost run '{path}'")
    return 0


def paper_command(options: Namespace) -> int:
    require_firedrake()
    from ..paper.run import run_paper

    run_paper(options.output, options.quick, options.overwrite)
    return 0
