"""A check for users' own test suites."""

from ..adaptivity.records import Record
from ..exceptions import InputError, check_positive
from .study import Study


def _rate_failure(study: Study, rate: float | None, tolerance: float, points: int) -> str | None:
    expected = (study.optimal_rate or study._smooth_rate) if rate is None else rate
    if expected is None:
        raise InputError(
            f"a {study.kind}-study has no optimal rate; assert_converges needs one that refines the mesh, or a rate"
        )
    found = study.rate(points=points)
    if found is None:
        return "there are fewer than two rows above the round-off floor, so there is no rate"
    # A pressure space limits the rate only once the pressure's part of the error is the larger.
    last = study.records[-1]
    highest = expected * last.degree / last.order if rate is None and last.order else expected
    if expected - tolerance <= found <= highest + tolerance:
        return None
    failure = f"the rate is {found:.3f}, not within {tolerance:g} of {expected:g}"
    if rate is None and found < expected and last.solver and last.pressure_l2_error is None:
        failure += " (if the pressure's space limits it, let the solver return the pressure too)"
    if rate is None and study.optimal_rate is None:
        return f"{failure}, which a smooth flow gives. This flow's optimal rate is not known; if it is less, pass rate="
    return failure


def _effectivity_failures(rows: list[Record], low: float, high: float) -> list[str]:
    return [
        f"the effectivity at step {row.step} is {row.effectivity:.3g}, outside [{low:g}, {high:g}]"
        for row in rows
        if row.effectivity is not None and not low <= row.effectivity <= high
    ]


def assert_converges(
    study: Study,
    rate: float | None = None,
    tolerance: float = 0.15,
    effectivity: tuple[float, float] = (0.5, 25.0),
    max_error: float | None = None,
    points: int = 3,
) -> None:
    """Raise an AssertionError, with the table in it, unless the study converges as it should.

    In a study of several solvers or degrees, each must. Of several estimators, the first is checked.
    The pressure is not; `verify` does that for a solver of your own.

    Parameters
    ----------
    rate, tolerance
        The rate over the last `points` rows must be within `tolerance` of `rate`, on either side.
        The default is the study's `optimal_rate`. Where that is not known, only a smooth flow's rate passes.
    effectivity
        The range that the effectivity must keep to in those rows.
    max_error
        What the last error may be at most.
    """
    __tracebackhide__ = True
    check_positive("tolerance", tolerance)
    if study.quantity != "error":
        raise InputError("the study has no exact solution, so it has no error or effectivity to check")
    failures = []
    for run, (solver, degree) in zip(study._runs(), study._run_names(), strict=True):
        found = [_rate_failure(run, rate, tolerance, points)]
        found += _effectivity_failures([row for row in run.records if not row.at_floor][-points:], *effectivity)
        if max_error is not None and not (error := run.records[-1].error or 0.0) <= max_error:
            found.append(f"the last error is {error:.3e}, above {max_error:g}")
        prefix = (f"for {solver}, " if solver else "") + (f"at p = {degree}, " if degree else "")
        failures += [prefix + text for text in found if text]
    if failures:
        raise AssertionError("; ".join(failures) + "\n" + study.table())
