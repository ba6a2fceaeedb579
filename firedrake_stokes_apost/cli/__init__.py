"""The command `stokes-apost`. Help, and mistakes in arguments or case files, do not wait for Firedrake."""

import contextlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from ..exceptions import StokesWarning, is_expected
from ..parallel.warning_log import filtered, issue, recorded
from .arguments import make_parser
from .streams import outlast_readers

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def _is_first_rank() -> bool:
    if sys.modules.get("firedrake"):
        return sys.modules["firedrake"].COMM_WORLD.rank == 0
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def _show_warning(message: Any, category: type[Warning], filename: str, line: int, *_: Any) -> None:
    text = (
        f"stokes-apost: warning: {message} [{category.code}]\n"
        if issubclass(category, StokesWarning)
        else warnings.formatwarning(message, category, filename, line)
    )
    sys.stderr.write(text)


def _parsed(arguments: Sequence[str]) -> Namespace:
    """Parse the arguments. Warnings on them wait until the flags that filter them have been read."""
    parser = make_parser()
    with recorded() as held, warnings.catch_warnings():
        warnings.simplefilter("ignore", StokesWarning)
        options = parser.parse_args(arguments)
    for code in options.ignore_warning:
        if code in options.fail_on_warning:
            parser.error(f"{code} is given to both --ignore-warning and --fail-on-warning")
    with filtered(options.ignore_warning, options.fail_on_warning):
        for warning in held:
            issue(warning)
    return options


def _run(arguments: Sequence[str]) -> int:
    try:
        options = _parsed(arguments)
        from . import commands

        with filtered(options.ignore_warning, options.fail_on_warning):
            return getattr(commands, f"{options.command}_command")(options)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("stokes-apost: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if not is_expected(error):
            raise
        if _is_first_rank():
            code = f" [{error.code}]" if isinstance(error, StokesWarning) else ""
            print(f"stokes-apost: error: {error}{code}", file=sys.stderr, flush=True)
        return 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0 on success; 1 for bad input, a failed solve or a fatal warning; 2 for bad usage; and 3 if a tolerance
    was not reached, or a solver failed its verification.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    del sys.argv[1:]  # PETSc would read them; it takes its own options from PETSC_OPTIONS
    with contextlib.ExitStack() as stack:
        if _is_first_rank():
            for stream in (sys.stdout, sys.stderr):
                if isinstance(stream, io.TextIOWrapper):
                    stream.reconfigure(errors="backslashreplace")
            stack.enter_context(outlast_readers())
        else:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        showing = warnings.showwarning
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        stack.callback(setattr, warnings, "showwarning", showing)
        status = _run(arguments)
    # Before MPI has started, a rank that failed early would get the first one killed before it has said why.
    return status if _is_first_rank() or sys.modules.get("firedrake") else 0
