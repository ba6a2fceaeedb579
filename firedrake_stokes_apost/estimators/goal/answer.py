"""A quantity with its error bar."""

import math
from dataclasses import dataclass

from ...display import Shown


@dataclass(frozen=True)
class Answer(Shown):
    """The value of a goal, and how far off it may be. Printing it gives only the digits that mean something."""

    name: str
    value: float
    #: An estimate of the distance to the true value. It is infinite if the quantity may have no finite value.
    error: float
    #: The part of it that comes from the gap to curved walls, which refinement cannot lower.
    gap: float
    #: The part that comes from round-off.
    round_off: float
    #: The size that the quantity would have if nothing in it cancelled.
    scale: float
    #: Whether the error is proved to be a bound.
    guaranteed: bool = False

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.value) if self.value else math.inf if self.error else 0.0

    def digits(self) -> tuple[str, str]:
        """The value, to the error's second digit but with three at least; and the error, rounded up to cover it."""
        if not self.error or math.isinf(self.error):
            return (f"{self.value + 0.0:.3e}", "inf") if self.error else (f"{self.value + 0.0:.15g}", "0")
        place = math.floor(math.log10(self.error)) - 1
        decimals = max(math.floor(math.log10(abs(self.value) or self.error)) - place, 2)
        value = f"{self.value + 0.0:.{decimals}e}"
        error = math.ceil((self.error + abs(float(value) - self.value)) / 10.0**place) * 10.0**place
        return value, f"{error:.1e}"

    def text(self, unit: str = "") -> str:
        share = f" ({100 * self.relative_error:.2g}%)" if 0 < self.relative_error < 0.995 else ""
        return "{} = {} +/- {}{}{}".format(self.name, *self.digits(), unit and f" {unit}", share)

    def _summary(self) -> dict[str, object]:
        value, error = self.digits()
        parts = {"of which gap": self.gap or None, "guaranteed": self.guaranteed}
        return {"name": self.name, "value": value, "error": error, **parts}

    def __str__(self) -> str:
        return self.text()
