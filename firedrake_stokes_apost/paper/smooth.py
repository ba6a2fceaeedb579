"""The claims on smooth flows."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..adaptivity.records import Record, fitted_rate
from ..estimators.residual.estimator import weights
from ..reports.study import Study
from .experiments import COARSE_SIZE, group
from .verdicts import Claim, degrees, listed, rates

#: How far a rate may be from p.
RATE_TOLERANCE = 0.15
#: How far an exponent of p may be from 1.
EXPONENT_TOLERANCE = 0.25
#: The factor by which a bounded ratio may grow in the last refinement.
GROWTH = {"effectivity": 1.1, "local_efficiency": 1.25}
#: The two bounds, and η, which is the smaller.
BOUNDS = ("babuska-suri", "nedelec", "pressure-robust")


def _column(rows: Iterable[Record], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows if not row.at_floor], dtype=float)


def _growths(studies: list[Study], name: str) -> list[float]:
    return [values[-1] / values[-2] for values in (_column(study.records, name) for study in studies)]


def _optimal(studies: list[Study], of: str, points: int = 3) -> bool:
    found = zip(rates(studies, of, points), studies, strict=True)
    return all(abs(rate - study.records[0].degree) <= RATE_TOLERANCE for rate, study in found)


def _h_refinement(studies: list[Study]) -> Iterator[Claim]:
    yield Claim(
        "Smooth flow: the error falls at the optimal rate under h-refinement.",
        f"The rate in h over the last three meshes is within {RATE_TOLERANCE} of p.",
        f"{degrees(studies)}: {listed(rates(studies, 'error'))}",
        _optimal(studies, "error"),
    )
    early = _optimal(studies, "estimate")
    last = _optimal(studies, "estimate", 2)
    yield Claim(
        "Smooth flow: η falls at the optimal rate under h-refinement.",
        "The same test. If only the last refinement passes it, the meshes before are pre-asymptotic.",
        f"{degrees(studies)}: {listed(rates(studies, 'estimate'))};"
        f" in the last refinement, {listed(rates(studies, 'estimate', 2))}",
        early or last,
        late=last and not early,
    )
    for name, subject in (("effectivity", "the effectivity"), ("local_efficiency", "the local lower bound's ratio")):
        growths = _growths(studies, name)
        yield Claim(
            f"Smooth flow: {subject} stays bounded as h falls.",
            f"It grows by a factor of at most {GROWTH[name]} in the last refinement.",
            f"last values {listed(_column(study.records, name)[-1] for study in studies)}; factors {listed(growths)}",
            bool(max(growths) <= GROWTH[name]),
        )


def _zigzag(studies: list[Study]) -> tuple[str, bool | None]:
    """How far each degree's last effectivity is off its neighbours', and whether the sides alternate."""
    last = np.array([_column(study.records, "effectivity")[-1] for study in studies])
    offsets = last[1:-1] / np.sqrt(last[:-2] * last[2:]) - 1
    if len(offsets) < 2:
        return "too few degrees", None
    alternates = (offsets[1:] * offsets[:-1] < 0).all() and abs(offsets).min() > 0.02
    return f"from p = 2 on, {listed(offsets, '+.0%')}", bool(alternates)


def _parity(studies: list[Study]) -> Claim:
    return Claim(
        "Smooth flow: the effectivities of odd and even degrees behave differently as h falls.",
        "On the finest mesh, each degree's lies over 2% off its neighbours' geometric mean, on alternating sides.",
        *_zigzag(studies),
    )


def _other_flows(studies: list[Study]) -> Iterator[Claim]:
    flows = {study.settings["name"]: list(study.by_degree().values()) for study in studies}
    yield Claim(
        "Other smooth flows also have the optimal rate and a bounded effectivity.",
        "The tests above, on flows of our choice; the paper does not name its own.",
        ". ".join(
            f"{name}, {degrees(runs)}: rates {listed(rates(runs, 'error'))};"
            f" factors {listed(_growths(runs, 'effectivity'))}"
            for name, runs in flows.items()
        ),
        all(
            _optimal(runs, "error") and max(_growths(runs, "effectivity")) <= GROWTH["effectivity"]
            for runs in flows.values()
        ),
    )
    words, verdicts = zip(*map(_zigzag, flows.values()), strict=True)
    yield Claim(
        "Other smooth flows also have different effectivities at odd and even degrees.",
        "The test above, on each of those flows.",
        ". ".join(f"{name}: {text}" for name, text in zip(flows, words, strict=True)),
        None if None in verdicts else all(verdicts),
    )


def _robustness(base: Study, others: list[Study]) -> Claim:
    gaps = [
        max(
            abs(getattr(row, name) / math.sqrt(row.viscosity) / getattr(one, name) - 1)
            for s in others
            for row, one in zip(s.records, base.records, strict=True)
        )
        for name in ("error", "estimate")
    ]
    return Claim(
        "The error and η are pressure-robust, for μ from 1e4 to 1e-4 at p = 2.",
        "Divided by √μ, both stay within 1e-5 of their values at μ = 1 on every mesh.",
        f"largest relative gaps {gaps[0]:.1e} and {gaps[1]:.1e}",
        max(gaps) < 1e-5,
    )


def _exponential(study: Study) -> Claim:
    rows = [row for row in study.records if not row.at_floor]
    half = len(rows) // 2
    early, late = (
        [fitted_rate(part, name, "degree") or math.nan for name in ("error", "estimate")]
        for part in (rows[: half + 1], rows[half:])
    )
    return Claim(
        "Under p-refinement at h = 0.2, the error and η fall exponentially.",
        "In exp(−b p), b over the higher degrees is at least 0.9 of b over the lower ones."
        " For a power of p it would fall.",
        f"b = {early[0]:.2f}, then {late[0]:.2f} for the error; {early[1]:.2f}, then {late[1]:.2f} for η."
        f" The error is {rows[-1].error:.1e} at p = {rows[-1].degree}",
        all(b > 0 and b >= 0.9 * a for a, b in zip(early, late, strict=True)),
    )


def effectivities(study: Study, bound: str) -> tuple[np.ndarray, np.ndarray]:
    """The degrees of a p-study above round-off, and the effectivity that one of `BOUNDS` has at each."""
    rows = [row for row in study.records if not row.at_floor]

    def value(row: Record) -> float:
        if bound == "pressure-robust":
            return row.estimate
        return math.sqrt(sum(w * row.terms.get(name, 0.0) ** 2 for name, w in weights(row.degree, True)[bound].items()))

    return _column(rows, "degree"), np.array(list(map(value, rows))) / _column(rows, "error")


def _exponents(study: Study, bound: str, points: int) -> list[float]:
    """α in effectivity ~ p^α, over the last `points` odd degrees and the last `points` even ones."""
    p, values = effectivities(study, bound)
    parts = [np.nonzero(p % 2 == parity)[0][-points:] for parity in (1, 0)]
    return [float(np.polyfit(np.log(p[i]), np.log(values[i]), 1)[0]) if len(i) > 1 else math.nan for i in parts]


def _growth_in_p(studies: dict[str, Study]) -> Claim:
    statement = "Under p-refinement the effectivity grows about like p."
    test = (
        f"η's α in p^α is within {EXPONENT_TOLERANCE} of 1, over the last three degrees of each parity. If only the"
        f" last slopes at h = {COARSE_SIZE} pass, where round-off allows higher degrees, h = 0.2 is pre-asymptotic."
    )

    def linear(exponents: Sequence[float]) -> bool:
        return all(abs(alpha - 1) <= EXPONENT_TOLERANCE for alpha in exponents)

    def reach(study: Study) -> str:
        return f"to p = {_column(study.records, 'degree')[-1]:.0f}"

    def words(exponents: list[list[float]]) -> str:
        return "{} for Babuška–Suri, {} for Nédélec, and {} for η".format(*(f"({listed(e)})" for e in exponents))

    study, coarse = studies["degrees"], studies["degrees-coarse"]
    fitted, local = [_exponents(study, b, 3) for b in BOUNDS], [_exponents(coarse, b, 2) for b in BOUNDS]
    if np.isnan(fitted).any():
        return Claim(statement, test, "too few degrees", None)
    early = linear(fitted[-1])
    last = linear(local[-1])
    between = [
        f"({listed(_exponents(each, BOUNDS[-1], 2))}) at h = {name.removeprefix('degrees-h')}, {reach(each)}"
        for name, each in studies.items()
        if name.startswith("degrees-h")
    ]
    measured = (
        f"α for (odd, even) degrees at h = 0.2, {reach(study)}: {words(fitted)}."
        f" Last slopes at h = {COARSE_SIZE}, {reach(coarse)}: {words(local)}."
        f" On the meshes between, which the verdict does not use, η's are {'; '.join(between)}"
    )
    return Claim(statement, test, measured, early or last, late=last and not early)


def family_gap(studies: dict[str, Study]) -> float:
    """The largest relative gap between RT and BDM in the error or η, on any mesh at any degree."""
    return max(
        abs(getattr(bdm, name) / getattr(rt, name) - 1)
        for one, other in zip(group(studies, "h-RT-"), group(studies, "h-BDM-"), strict=True)
        for rt, bdm in zip(one.records, other.records, strict=True)
        for name in ("error", "estimate")
        if not (rt.at_floor or bdm.at_floor)
    )


def smooth_claims(studies: dict[str, Study]) -> list[Claim]:
    """BDM has the same velocity as RT, and so no claims of its own."""
    return [
        *_h_refinement(group(studies, "h-RT-")),
        _parity(group(studies, "h-RT-")),
        *_other_flows(group(studies, "other-")),
        _robustness(studies["h-RT-p2"], group(studies, "viscosity-")),
        _exponential(studies["degrees"]),
        _growth_in_p(studies),
    ]
