"""What the user passes on to PETSc."""

from dataclasses import dataclass

import petsctools
from firedrake.petsc import PETSc

from ..linalg.ksp import Parameters
from ..parallel.collectives import Comm, anywhere


@dataclass(frozen=True)
class Options:
    """`solver_parameters` and `options_prefix`, for the KSP of the positive definite system."""

    parameters: Parameters | None
    prefix: str | None
    #: Whether a direct solver factorises the hybrid form. There is then no KSP for the options to reach.
    hybrid: bool = False
    #: Whether it does so in single precision.
    single: bool = False
    #: Whether the factors are for many loads.
    is_reused: bool = False

    @classmethod
    def of(cls, comm: Comm, parameters: Parameters | None, prefix: str | None) -> "Options":
        """A prefix with no options under it in PETSc's database counts as none, so it changes no algorithm."""
        if not prefix:
            return cls(parameters, None)
        start = prefix.lower().removesuffix("_") + "_"  # as petsctools completes it; PETSc ignores the case
        is_used = anywhere(comm, [name.lower().startswith(start) for name in PETSc.Options().getAll()])
        return cls(parameters, prefix if is_used else None)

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
