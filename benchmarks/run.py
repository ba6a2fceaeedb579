"""The benchmarks of docs/performance.md. Each measurement is a process of its own, and they run one at a time."""

import argparse
import compileall
import contextlib
import functools
import json
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
#: The dimension, the cells along a side, and the degree.
CASES = ((2, 128, 2), (2, 64, 4), (3, 8, 2))
#: The flow and its relative error; and the degrees among which the hybrid scheme's best lies.
JOBS = (("lshape", 1e-4, (4, 5, 6, 7)), ("lshape", 1e-6, (6, 7, 8, 9)), ("corner3d", 1e-2, (3, 4, 5)))
#: For our own C: the solver, then as in `CASES`.
COMPILED_CASES = (*(("direct", *case) for case in CASES), ("multigrid", 3, 8, 2))
RELEASED = "33892a1"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "NGS_NUM_THREADS"), "1")


@functools.cache
def ngsolve_python() -> str:
    """NGSolve brings its own BLAS, so it gets an environment of its own."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "firedrake-stokes-apost", "ngsolve")
    python = str(folder / "bin" / "python")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pins = ROOT / "scripts" / "constraints.txt"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "-c", pins, "ngsolve", "numpy", "sympy"], check=True)
    return python


def measure(
    script: str | Path, *arguments: object, ranks: int = 1, root: Path = ROOT, **variables: str
) -> dict[str, Any]:
    python = ngsolve_python() if script in ("peer.py", "hybrid.py") else sys.executable
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, python, str(root / "benchmarks" / script)]
    variables["PYTHONPATH"] = str(root)
    output = subprocess.check_output(
        [*command, *map(str, arguments)], env=os.environ | ONE_THREAD | variables, text=True
    )
    return json.loads(output.splitlines()[-1])


@contextlib.contextmanager
def empty_caches() -> Iterator[dict[str, Any]]:
    """The variables with which a process finds nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        yield {name: f"{cache}/{name}" for name in names}


@contextlib.contextmanager
def released_checkout() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def first_run(dimension: int, *flags: str, root: Path = ROOT) -> dict[str, Any]:
    """A solve and estimate at p = 2 on a small mesh, with no kernels cached."""
    with empty_caches() as caches:
        return measure("ours.py", dimension, 4, 2, "--first", *flags, root=root, **caches)


def agree(first: float, second: float, what: str) -> None:
    if not abs(first / second - 1) < 1e-3:
        sys.exit(f"{what} differ: {first:.6e} and {second:.6e}")


def median(runs: list[dict[str, Any]], key: str) -> float:
    return statistics.median(run[key] for run in runs)


def cost(run: dict[str, Any]) -> str:
    return f"{run['dofs']} dofs, {run['seconds']:.2f} s, {run['gigabytes']:.2f} GB"


def pillar(repeats: int) -> None:
    """The README's case as a whole process, against one that only imports Firedrake."""

    def seconds(*arguments: str, **variables: str) -> tuple[float, float]:
        """Until the answer is printed, and until the end."""
        start = time.perf_counter()
        answered = math.nan
        environment = os.environ | ONE_THREAD | variables
        with subprocess.Popen([sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE) as run:
            for line in run.stdout or ():
                answered = time.perf_counter() - start if line.startswith(b"drag =") else answered
        if run.returncode:
            sys.exit("the README's case failed")
        return answered, time.perf_counter() - start

    case = re.findall(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    command = "-m", "firedrake_stokes_apost", "run", "case.toml", "--overwrite"
    rounds = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "examples").symlink_to(ROOT / "examples")
        Path(folder, "case.toml").write_text(case)
        for _ in range(repeats):
            with empty_caches() as caches:
                cold = seconds(*command, **caches)[1]
                rounds.append((seconds("-c", "import firedrake")[1], cold, *seconds(*command, **caches)))
    unit, *medians = map(statistics.median, zip(*rounds, strict=True))
    for title, own in zip(("nothing cached", "cached, until the answer", "cached"), medians, strict=True):
        print(f"{title}: {own / unit:.2f} times as long ({own:.2f} s against {unit:.2f} s)", flush=True)


def repeated(repeats: int) -> None:
    """A call of a Solver in a time loop, against Taylor–Hood."""
    runs = [measure("repeated.py") for _ in range(repeats)]
    for name in ("force", "viscosity"):
        ours, theirs = median(runs, name), median(runs, f"{name}_taylor_hood")
        print(f"a new {name}: {ours / theirs:.2f} times as long ({ours:.3f} s against {theirs:.3f} s)", flush=True)


def jobs(repeats: int) -> None:
    """The time to an accuracy, against hybridised NGSolve at its best degree."""
    for name, error, degrees in JOBS:
        best, degree = math.inf, degrees[0]
        for p in degrees:
            run = measure("hybrid.py", name, error, p, min(best, 200))
            best, degree = min((best, degree), (run["seconds"] if run["error"] <= error else math.inf, p))
        # The hybrid stops on its true error. We see only η, so we take the loosest tolerance that reaches that error.
        enough = (k * error for k in (40, 30, 20, 10, 5) if measure("job.py", name, k * error)["error"] <= error)
        tolerance = next(enough, None) or sys.exit(f"no tolerance brought {name} to an error of {error:g}")
        pairs = [
            (measure("hybrid.py", name, error, degree, 200), measure("job.py", name, tolerance)) for _ in range(repeats)
        ]
        theirs, ours = map(list, zip(*pairs, strict=True))
        old = median(theirs, "seconds")
        new = median(ours, "seconds")
        first = median(ours, "first_seconds")
        print(f"{name} to {error:g}: {old / new:.2f} times as fast ({new:.2f} s against {old:.2f} s)")
        print(f"  as a process's first run: {old / first:.2f} times as fast ({first:.2f} s); tolerance {tolerance:g}")
        for who, run in (("ours", ours[0]), ("theirs", theirs[0] | {"degree": degree})):
            print(f"  {who}: error {run['error']:.1e}, {run['solves']} solves, p = {run['degree']}", flush=True)


def hybrid(repeats: int) -> None:
    """One solve, against hybridised NGSolve."""
    for case in CASES:
        pairs = [(measure("hybrid.py", *case), measure("ours.py", *case)) for _ in range(repeats)]
        theirs, ours = map(list, zip(*pairs, strict=True))
        old, new = median(theirs, "seconds"), median(ours, "seconds")
        print(f"{case[1]}^{case[0]}, p = {case[2]}: {old / new:.2f} times as fast ({new:.2f} s against {old:.2f} s)")
        print(f"  error {ours[0]['error']:.3e} against {theirs[0]['error']:.3e}", flush=True)


def peer(repeats: int) -> None:
    """One solve, against the same scheme in NGSolve."""
    for case in CASES:
        pairs = [(measure("peer.py", *case), measure("ours.py", *case)) for _ in range(repeats)]
        theirs, ours = map(list, zip(*pairs, strict=True))
        agree(ours[0]["error"], theirs[0]["error"], "the errors")
        (old, new), (big, small) = ([median(runs, key) for runs in (theirs, ours)] for key in ("seconds", "gigabytes"))
        stages = {name: median([run["times"] for run in ours], name) for name in ours[0]["times"]}
        print(f"{case[1]}^{case[0]}, p = {case[2]}: {old / new:.2f} times as fast ({new:.2f} s against {old:.2f} s)")
        print(f"  peak memory {small / big:.2f} times ({small:.2f} GB against {big:.2f} GB)")
        print(f"  error {ours[0]['error']:.6e} against {theirs[0]['error']:.6e}")
        print("  " + ", ".join(f"{name} {seconds:.2f} s ({seconds / new:.0%})" for name, seconds in stages.items()))


def multigrid(repeats: int) -> None:
    """Levels, viscosities and ranks, in 3D at p = 2."""
    cases = ((4, 1, 1), (8, 1, 1), (8, 1e-6, 1), (16, 1, 1), (16, 1, 2))
    runs: dict[tuple[int, float, int], list[dict[str, Any]]] = {case: [] for case in cases}
    for cells, viscosity, ranks in cases * repeats:
        flags = "--solver=multigrid", f"--viscosity={viscosity}"
        runs[cells, viscosity, ranks].append(measure("ours.py", 3, cells, 2, *flags, ranks=ranks))
    for (cells, viscosity, ranks), own in runs.items():
        run = own[0] | {"seconds": median(own, "seconds")}
        print(
            f"{cells}^3, viscosity {viscosity:g}, {ranks} ranks: {cost(run)},"
            f" {run['iterations']} outer steps, {run['krylov_iterations']} CG iterations,"
            f" algebraic error / eta {run['algebraic_error'] / run['eta']:.0e}"
        )
    agree(runs[16, 1, 1][0]["error"], runs[16, 1, 2][0]["error"], "the errors on 1 and 2 ranks")
    small, one, two = (median(runs[key], "seconds") for key in ((8, 1, 1), (16, 1, 1), (16, 1, 2)))
    theirs = median([measure("hybrid.py", 3, 8, 2) for _ in range(repeats)], "seconds")
    print(f"16^3 takes {one / small:.1f} times as long as 8^3; two ranks are {one / two:.2f} times as fast as one")
    print(f"a cell of 16^3 takes {one / 8 / theirs:.2f} times the hybrid's on 8^3")


def unstructured(_: int) -> None:
    """Gmsh's tetrahedra: local refinement of a tenth against uniform refinement, and multigrid with no hierarchy."""
    for cells in (1000, 10_000, 100_000):
        run = measure("tetrahedra.py", "refine", cells)
        print(f"{run['cells']} cells, to {run['growth']:.1f} times as many: {run['words']}", flush=True)
    for cells in (8000, 64_000):
        run = measure("tetrahedra.py", "solve", cells)
        print(f"{run['cells']} cells: {cost(run)}, {run['krylov_iterations']} CG iterations", flush=True)


def scaling(_: int) -> None:
    """Tenfold growths in 2D at p = 2."""
    for solver, sizes in (("multigrid", (124, 392)), ("auto", (39, 124, 392))):
        runs: list[dict[str, Any]] = []
        for cells in sizes:
            runs.append(measure("ours.py", 2, cells, 2, f"--solver={solver}"))
            growth = [
                f"{key} x {runs[-1][key] / old[key]:.1f}" for old in runs[-2:-1] for key in ("seconds", "gigabytes")
            ]
            print(f"{cells}^2, {runs[-1]['solver']}: {cost(runs[-1])}", *growth, sep="; ", flush=True)


def first(_: int) -> None:
    """With no kernels cached, against the mixed form and one form for each indicator."""
    for d in (2, 3):
        runs = [first_run(d, "--by-hand"), first_run(d)]
        agree(runs[0]["eta"], runs[1]["eta"], "the estimates")
        by_hand, ours = (run["seconds"] for run in runs)
        print(f"{d}D, p = 2: {ours / by_hand:.2f} times as long ({ours:.1f} s against {by_hand:.1f} s)")


def guaranteed(repeats: int) -> None:
    """The cost of both guaranteed bounds at p = 2: in solves, and against the released commit's upper one."""
    with released_checkout() as old:
        for d, cells in ((2, 64), (2, 128), (3, 8)):
            job = functools.partial(measure, "ours.py", d, cells, 2, "--guaranteed")
            ours, theirs = map(list, zip(*[(job(), job(root=old)) for _ in range(repeats)], strict=True))
            agree(ours[0]["eta"], theirs[0]["eta"], "the upper bounds")
            solve = median(ours, "seconds")
            both, upper = (median([run["times"] for run in runs], "estimate") for runs in (ours, theirs))
            memory = median(ours, "gigabytes") / median(theirs, "gigabytes")
            print(f"{cells}^{d}: {both / solve:.1f} solves ({both:.2f} s against {solve:.2f} s)")
            print(f"  {both / upper:.2f} times the released bound's {upper:.2f} s, and {memory:.2f} times its memory")


def enclosure(repeats: int) -> None:
    """What enclosing the data adds to a solve and estimate of `smooth`."""
    for case in ((2, 4, 2), (2, 16, 2), (2, 128, 1), (2, 128, 2), (2, 64, 4), (3, 8, 2)):
        share = median([measure("ours.py", *case, "--enclosure") for _ in range(repeats)], "share")
        print(f"{case[1]}^{case[0]}, p = {case[2]}: {share:.1%}", flush=True)


def against(repeats: int, *flags: str, root: Path = ROOT, first_runs: bool = True) -> None:
    """This checkout's times over those of another checkout, or with other flags. The two take turns."""
    jobs: dict[str, Any] = {f"{n}^{d}, p = {p}": functools.partial(measure, "ours.py", d, n, p) for d, n, p in CASES}
    jobs |= {f"first run in {d}D": functools.partial(first_run, d) for d in (2, 3) if first_runs}
    for title, job in jobs.items():
        ours, theirs = map(list, zip(*[(job(), job(*flags, root=root)) for _ in range(repeats)], strict=True))
        agree(ours[0]["eta"], theirs[0]["eta"], "the estimates")
        new = median(ours, "seconds")
        old = median(theirs, "seconds")
        print(f"{title}: {new / old:.2f} times as long ({new:.2f} s against {old:.2f} s)", flush=True)


def operator(repeats: int) -> None:
    """The operator's fast path, against its form alone."""
    against(repeats, "--form")


def factor(repeats: int) -> None:
    """The hybrid's factors, against CHOLMOD's of the scheme's own matrix."""
    against(repeats, "--no-hybrid", first_runs=False)


def compiled(repeats: int) -> None:
    """Our Cholesky against CHOLMOD on the same hybrid matrix, and our patch smoother against TinyASM. Whole solves."""
    for solver, d, cells, p in COMPILED_CASES:
        job = functools.partial(measure, "compiled.py", solver, d, cells, p)
        pairs = [(job("own"), job("petsc")) for _ in range(repeats)]
        ours, theirs = map(list, zip(*pairs, strict=True))
        if not math.isclose(ours[0]["norm"], theirs[0]["norm"], rel_tol=1e-9):
            sys.exit(f"the velocities' norms differ: {ours[0]['norm']} and {theirs[0]['norm']}")
        print(f"{cells}^{d}, p = {p}, {solver}, {ours[0]['dofs']} dofs")
        for key in ("seconds", "user_seconds", "gigabytes"):
            ratios = sorted(own[key] / other[key] for own, other in pairs)
            print(
                f"  {key}: {statistics.median(ratios):.2f} times as many, from {ratios[0]:.2f} to {ratios[-1]:.2f}"
                f" ({median(ours, key):.2f} against {median(theirs, key):.2f})"
            )
        for runs in (ours, theirs):
            wait = max(run["longest_wait"] for run in runs)
            iterations = runs[0]["krylov_iterations"]
            print(f"  {runs[0]['linear_solver']}: {iterations} iterations; a signal waits {wait:.2f} s", flush=True)


def step(repeats: int) -> None:
    """A step of adapt on a tiny mesh, with its refinement."""
    for name in ("smooth", "lshape"):
        print(f"{name}: {median([measure('step.py', name) for _ in range(repeats)], 'seconds'):.3f} s", flush=True)


def released(repeats: int) -> None:
    """Against the released commit."""
    with released_checkout() as folder:
        against(repeats, root=folder)
        runs = []
        for root in (ROOT, folder):
            with empty_caches() as caches:
                runs.append(measure(ROOT / "benchmarks" / "first_curved.py", root=root, **caches))
        new, old = (run["seconds"] for run in runs)
        print(f"first run on curved tetrahedra: {new / old:.3f} times as long ({new:.2f} s against {old:.2f} s)")


if __name__ == "__main__":
    benchmarks = {
        function.__name__: function
        for function in (
            pillar,
            repeated,
            jobs,
            hybrid,
            peer,
            multigrid,
            unstructured,
            scaling,
            first,
            guaranteed,
            enclosure,
            operator,
            factor,
            compiled,
            step,
            released,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=benchmarks)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for package in ("firedrake_stokes_apost", "manufactured"):  # as pip does
        compileall.compile_dir(ROOT / package, quiet=1)
    for name in options.names:
        print(f"== {name}: {benchmarks[name].__doc__}", flush=True)
        benchmarks[name](options.repeats)
