"""How much memory a run may still use: what is free, within the limits of its job, container or process."""

import contextlib
import os
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from ..exceptions import InputError
from ..parallel.address_space import room
from ..parallel.collectives import Comm, smallest, total

MEMORY_VARIABLE = "STOKES_APOST_MEMORY_GB"
PROC = Path("/proc")

#: For each version's file system: the files of limits, the file of usage, and the prefix of the keys in memory.stat.
_CGROUP_FILES = {
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
}


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _figure(path: Path, key: str = "") -> int | None:
    """The first number on the line that starts with `key`, if there is one."""
    words = [word for line in _lines(path) if line.startswith(key) for word in line.split()]
    return next((int(word) for word in words if word.isdecimal()), None)


def _cgroups() -> Iterator[tuple[str, Path]]:
    """The file system and folder of this process's memory cgroup, and of each that it is nested in."""
    own = {}
    for line in _lines(PROC / "self/cgroup"):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _lines(PROC / "self/mountinfo"):
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source and (system := source[0]) in own and (system == "cgroup2" or "memory" in source[-1].split(",")):
            # A container mounts only its own part of the tree.
            root, folder = mount[3:5]
            below = own[system].relative_to(root) if own[system].is_relative_to(root) else PurePosixPath()
            yield from ((system, Path(folder, level)) for level in (below, *below.parents))


def _free_bytes() -> dict[str, int]:
    """What is left under each limit on this process, by a name that the processes under one limit share."""
    kilobytes = _figure(PROC / "meminfo", "MemAvailable:")
    free = {"machine": 1024 * kilobytes if kilobytes else os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    for system, folder in _cgroups():
        limit_files, usage_file, prefix = _CGROUP_FILES[system]
        if limits := [limit for name in limit_files if (limit := _figure(folder / name)) is not None]:
            # Cached files count as usage, but the kernel drops them to make room.
            cached = sum(_figure(folder / "memory.stat", f"{prefix}{key}_file ") or 0 for key in ("active", "inactive"))
            used = max((_figure(folder / usage_file) or 0) - cached, 0)
            free[str(folder)] = max(min(limits) - used, 0)
    if (own := room()) is not None:
        free[f"process {os.getpid()}"] = own
    return free


def peak_bytes(comm: Comm) -> float:
    """The most memory that each rank has held so far, summed."""
    return total(comm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def available_bytes(comm: Comm) -> float:
    """The memory that all ranks together may still use, if each takes an equal part."""
    if text := comm.bcast(os.environ.get(MEMORY_VARIABLE)):
        with contextlib.suppress(ValueError):
            if float(text) >= 0:
                return float(text) * 1e9
        raise InputError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {text!r}")
    free = {(MPI.Get_processor_name(), name): size for name, size in _free_bytes().items()}
    sharers = Counter(limit for limits in comm.allgather(list(free)) for limit in limits)
    return comm.size * smallest(comm, [size / sharers[limit] for limit, size in free.items()])
