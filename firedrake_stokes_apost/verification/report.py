"""The result of `verify`, and its table."""

import textwrap
from dataclasses import dataclass

from ..reports.tables import Column, Table

PASSED = "passed"
FAILED = "FAILED"
#: The property is not claimed, and the solver has it, or has not.
HOLDS = "holds, not claimed"
LACKING = "no, not claimed"
#: The check does not apply to this solver.
SKIPPED = "skipped"


@dataclass(frozen=True)
class Finding:
    """One row of the table."""

    name: str
    measured: str
    verdict: str
    #: What a failure of this check usually means.
    meaning: str
    #: Why nothing could be measured, if the solver raised or returned no flow.
    cause: str | None = None


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Printing it, or showing it in a notebook, gives a table. It is true if it has passed."""

    title: str
    checks: tuple[Finding, ...]
    #: Proved bounds on ‖∇_h(u − u_h)‖/‖∇_h u_h‖ for a rough flow whose u is not known, if they could be found.
    bracket: tuple[float, float] | None = None

    @property
    def failures(self) -> list[str]:
        """The names of the checks that failed."""
        return [check.name for check in self.checks if check.verdict == FAILED]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        def on_the_left(heading: str, field: str) -> Column:
            cells = [getattr(check, field) for check in self.checks]
            width = max(map(len, [heading, *cells]))
            return Column(heading.ljust(width), heading, [cell.ljust(width) for cell in cells])

        headings = {"name": "check", "measured": "measured", "verdict": "verdict", "meaning": "a failure usually means"}
        notes = []
        for cause in dict.fromkeys(check.cause for check in self.checks if check.cause):
            names = [check.name for check in self.checks if check.cause == cause]
            where = "every check" if len(names) == len(self.checks) else ", ".join(names)
            notes.append(f"In {where}: {textwrap.shorten(cause, 600)}")
        if any("DIVERGED" in (check.cause or "") for check in self.checks):
            notes.append("MUMPS may need more room (mat_mumps_icntl_14), or null pivots (mat_mumps_icntl_24).")
        if any(check.name == "linearity" and check.verdict == FAILED and not check.cause for check in self.checks):
            notes.append("Mend the linearity first: a loose tolerance fails other checks too.")
        if self.bracket is not None:
            lower, upper = 0.995 * self.bracket[0], 1.005 * self.bracket[1]  # so that they are rounded outwards
            notes.append(
                f"On a rough flow and a coarse mesh, the gradient's relative error is proved to lie between {lower:.3g}"
                f" and {upper:.3g}."
            )
        notes.append("The solver passed." if self.passed else f"The solver failed: {', '.join(self.failures)}.")
        return Table(self.title, [on_the_left(heading, field) for field, heading in headings.items()], notes)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
