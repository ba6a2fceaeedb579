"""The claims on adaptive refinement at the corners of the L-shape and the cube."""

import math
from collections.abc import Iterator

from ..adaptivity.records import fitted_rate, last_decade
from ..reports.study import Study
from .experiments import NEAR, group
from .verdicts import Claim, degrees, listed, rates


def _adaptive(studies: list[Study], place: str, d: int) -> Iterator[Claim]:
    optimal = [study.records[0].degree / d for study in studies]
    for of, subject in (("error", "the error"), ("estimate", "η")):
        longer = [fitted_rate(last_decade(study.records), of, "dofs") or math.nan for study in studies]
        yield Claim(
            f"{place}: under adaptive refinement {subject} falls at the optimal rate dofs^(−p/{d}).",
            "The rate over the last three steps is within 15% of it.",
            f"{degrees(studies)}: {listed(rates(studies, of))}, against {listed(optimal)};"
            f" over the last tenfold growth in dofs, {listed(longer)}",
            all(abs(rate / best - 1) <= 0.15 for rate, best in zip(rates(studies, of), optimal, strict=True)),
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
    fast = adaptive.rate() or math.nan
    slow = adaptive.uniform.rate() or math.nan
    yield Claim(
        "L-shape: uniform refinement converges more slowly than adaptive, at p = 1.",
        "Its rate in dofs is below 0.8 of the adaptive one.",
        f"{slow:.2f} against {fast:.2f}",
        slow < 0.8 * fast,
    )
    yield from _adaptive(group(studies, "lshape-"), "L-shape", 2)


def _gathering(studies: list[Study]) -> Claim:
    statement = "Cube: refinement gathers at the singular corner."
    test = f"In the last mesh, the cells within {NEAR} of the corner are at least ten times as dense as the others."
    if not all("near_share" in study.settings for study in studies):
        return Claim(statement, test, "not in these tables; delete tables/cube-p*.json and run again", None)
    volume = math.pi * NEAR**3 / 6  # an eighth of a ball, in the unit cube
    shares = [study.settings["near_share"] for study in studies]
    densities = [share / volume / ((1 - share) / (1 - volume)) for share in shares]
    return Claim(
        statement,
        test,
        f"{degrees(studies)}: {listed(shares, '.0%')} of the cells lie in that {volume:.1%} of the volume,"
        f" which is {listed(densities, '.0f')} times as dense",
        min(densities) >= 10,
    )


def _grading(studies: list[Study]) -> Claim:
    common = min(study.records[-1].cells for study in studies)
    rows = [min(study.records, key=lambda row: abs(math.log(row.cells / common))) for study in studies]
    return Claim(
        "Cube: the mesh is graded more strongly for p = 2 than for p = 1.",
        "At about the same number of cells, the largest diameter over the smallest is greater.",
        "; ".join(f"p = {row.degree}: {row.h / row.h_min:.0f} at {row.cells} cells" for row in rows),
        rows[1].h / rows[1].h_min > rows[0].h / rows[0].h_min if len(rows) > 1 else None,
    )


def singular_claims(studies: dict[str, Study]) -> list[Claim]:
    cubes = group(studies, "cube-")
    return [*_lshape(studies), *_adaptive(cubes, "Cube", 3), _gathering(cubes), _grading(cubes)]
