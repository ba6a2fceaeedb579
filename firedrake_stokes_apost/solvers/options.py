"""What the user passes on to PETSc."""

from dataclasses import dataclass

import petsctools

from ..linalg.ksp import Parameters


@dataclass(frozen=True)
class Options:
    """`solver_parameters` and `options_prefix`, for the KSP of the positive definite system."""

    parameters: Parameters | None
    prefix: str | None
    #: Whether a direct solver factorises the hybrid form. That leaves PETSc nothing to be told.
    hybrid: bool = False
    #: Whether it does so in single precision.
    single: bool = False

    @property
    def untouched(self) -> bool:
        """Whether the defaults apply; then a Cholesky solver needs only half the matrix."""
        return not self.parameters and self.prefix is None

    def over(self, defaults: Parameters) -> Parameters:
        """The user's parameters on top of `defaults`."""
        given = petsctools.flatten_parameters(dict(self.parameters or {}))
        if given.get("pc_type", defaults["pc_type"]) != defaults["pc_type"]:
            # The defaults tune another preconditioner, and "preonly" suits only an exact one.
            exact = given["pc_type"] in ("lu", "cholesky")
            return {"ksp_type": "preonly" if exact else "cg", "ksp_rtol": 1e-8, **given}
        return {**defaults, **given}
