"""What the paper reports, each with a test of our own and the value that was measured."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..records import Record, fitted_rate, last_decade
from ..reports.study import Study
from .experiments import group


@dataclass(frozen=True)
class Claim:
    statement: str
    test: str
    measured: str
    #: None if the experiments that were run cannot tell.
    holds: bool | None

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "does not hold", None: "not tested"}[self.holds]


def _listed(values: Iterable[float], style: str = ".2f") -> str:
    return ", ".join(format(value, style) for value in values)


def _degrees(studies: list[Study]) -> str:
    return "p = " + _listed((study.records[0].degree for study in studies), "d")


def _column(rows: Iterable[Record], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows if not row.at_floor], dtype=float)


def _growth(study: Study, name: str) -> float:
    values = _column(study.records, name)
    return values[-1] / values[-2]


def _h_refinement(studies: list[Study], family: str) -> Iterator[Claim]:
    rates = [study.rate() or math.nan for study in studies]
    yield Claim(
        f"Smooth flow, {family}: the error falls at the optimal rate under h-refinement.",
        "The rate in h over the last three meshes is within 0.15 of p.",
        f"{_degrees(studies)}: {_listed(rates)}",
        all(abs(rate - study.records[0].degree) <= 0.15 for rate, study in zip(rates, studies, strict=True)),
    )
    for name, subject, limit in (
        ("effectivity", "the effectivity", 1.1),
        ("local_efficiency", "the local lower bound's ratio", 1.25),
    ):
        growths = [_growth(study, name) for study in studies]
        yield Claim(
            f"Smooth flow, {family}: {subject} stays bounded as h falls.",
            f"It grows by a factor of at most {limit} in the last refinement.",
            f"last values {_listed(_column(study.records, name)[-1] for study in studies)}; factors {_listed(growths)}",
            bool(max(growths) <= limit),
        )


def _parity(studies: list[Study]) -> Claim:
    last = np.array([_column(study.records, "effectivity")[-1] for study in studies])
    offsets = last[1:-1] / np.sqrt(last[:-2] * last[2:]) - 1
    zigzag = bool(len(offsets) > 1 and (offsets[1:] * offsets[:-1] < 0).all() and abs(offsets).min() > 0.02)
    return Claim(
        "Smooth flow: the effectivities of odd and even degrees behave differently as h falls.",
        "On the finest mesh, each degree's lies over 2% off its neighbours' geometric mean, on alternating sides.",
        f"from p = 2 on: {_listed(offsets, '+.0%')}" if len(offsets) > 1 else "too few degrees",
        zigzag if len(offsets) > 1 else None,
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


def _p_refinement(study: Study) -> Iterator[Claim]:
    rows = [row for row in study.records if not row.at_floor]
    half = len(rows) // 2
    early, late = (
        [fitted_rate(part, name, "degree") or math.nan for name in ("error", "estimate")]
        for part in (rows[: half + 1], rows[half:])
    )
    yield Claim(
        "Under p-refinement at h = 0.2, the error and η fall exponentially.",
        "In exp(−b p), b over the higher degrees is at least 0.9 of b over the lower ones."
        " For a power of p it would fall.",
        f"b = {early[0]:.2f}, then {late[0]:.2f} for the error; {early[1]:.2f}, then {late[1]:.2f} for η."
        f" The error is {rows[-1].error:.1e} at p = {rows[-1].degree}",
        all(b > 0 and b >= 0.9 * a for a, b in zip(early, late, strict=True)),
    )
    logs = np.log(np.column_stack([_column(rows, "degree"), _column(rows, "effectivity")]))
    odd, even = (
        float(np.polyfit(part[:, 0], part[:, 1], 1)[0]) if len(part) > 1 else math.nan
        for part in (logs[::2][-3:], logs[1::2][-3:])
    )
    yield Claim(
        "Under p-refinement the effectivity grows about like p.",
        "Odd and even degrees differ, so α in p^α is fitted to the last three of each. Both are within 0.25 of 1.",
        f"α = {odd:.2f} for odd and {even:.2f} for even degrees."
        f" The effectivities are {_listed(_column(rows, 'effectivity'), '.1f')}",
        None if math.isnan(even) else max(abs(odd - 1), abs(even - 1)) <= 0.25,
    )


def _adaptive(studies: list[Study], place: str, d: int) -> Claim:
    rates = [study.rate() or math.nan for study in studies]
    longer = [fitted_rate(last_decade(study.records), "error", "dofs") or math.nan for study in studies]
    optimal = [study.records[0].degree / d for study in studies]
    return Claim(
        f"{place}: adaptive refinement gives the optimal rate dofs^(−p/{d}).",
        "The rate over the last three steps is within 15% of it.",
        f"{_degrees(studies)}: {_listed(rates)}, against {_listed(optimal)};"
        f" over the last tenfold growth in dofs, {_listed(longer)}",
        all(abs(rate / best - 1) <= 0.15 for rate, best in zip(rates, optimal, strict=True)),
    )


def _lshape(studies: dict[str, Study]) -> Iterator[Claim]:
    classical, robust = (study.settings["corner_size"] for study in group(studies, "steps-"))
    first = studies["steps-classical"].records[0]
    yield Claim(
        "L-shape: after 5 steps at p = 1, the robust estimator has refined the corner and the classical one has not.",
        "The corner's largest cell is below an eighth of the first mesh's largest with the robust one,"
        " and above that with the other.",
        f"{robust:.3g} and {classical:.3g}, from a first mesh with cells up to {first.h:.3g}",
        robust < first.h / 8 < classical,
    )
    adaptive = studies["lshape-p1"]
    assert adaptive.uniform is not None
    fast, slow = adaptive.rate() or math.nan, adaptive.uniform.rate() or math.nan
    yield Claim(
        "L-shape: uniform refinement converges more slowly than adaptive, at p = 1.",
        "Its rate in dofs is below 0.8 of the adaptive one.",
        f"{slow:.2f} against {fast:.2f}",
        slow < 0.8 * fast,
    )
    yield _adaptive(group(studies, "lshape-"), "L-shape", 2)


def _grading(studies: list[Study]) -> Claim:
    common = min(study.records[-1].cells for study in studies)
    rows = [min(study.records, key=lambda row: abs(math.log(row.cells / common))) for study in studies]
    return Claim(
        "Cube: the mesh is graded more strongly for p = 2 than for p = 1.",
        "At about the same number of cells, the largest diameter over the smallest is greater.",
        "; ".join(f"p = {row.degree}: {row.h / row.h_min:.0f} at {row.cells} cells" for row in rows),
        rows[1].h / rows[1].h_min > rows[0].h / rows[0].h_min if len(rows) > 1 else None,
    )


def claims(studies: dict[str, Study]) -> list[Claim]:
    """Every claim, judged on the studies of `experiments`."""
    cubes = group(studies, "cube-")
    return [
        *_h_refinement(group(studies, "h-RT-"), "RT"),
        *_h_refinement(group(studies, "h-BDM-"), "BDM"),
        _parity(group(studies, "h-RT-")),
        _robustness(studies["h-RT-p2"], group(studies, "viscosity-")),
        *_p_refinement(studies["degrees"]),
        *_lshape(studies),
        _adaptive(cubes, "Cube", 3),
        _grading(cubes),
    ]
