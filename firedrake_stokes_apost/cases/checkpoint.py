"""A run's state after one step, in one HDF5 file that any number of ranks can read.

It holds the mesh, the coarser ones that multigrid would use, the names of its parts and the table so
far. The solution is not stored: a resumed run solves on the last mesh again.
"""

import errno
import json
import os
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from firedrake import CheckpointFile, MeshGeometry, VectorFunctionSpace

from ..adaptivity.records import Record
from ..adaptivity.stored import record_from, record_to
from ..backend.plex import entity_count, rename
from ..backend.spaces import function_of, owned_cell_count
from ..exceptions import InputError
from ..files import check_room, commit, partial_path, writing
from ..meshes.lineage import Parent, parent_of, set_parent
from ..meshes.tags import get_names, set_names
from ..parallel.collectives import Comm, on_root
from ..parallel.distributed import Gather, global_range
from ..parallel.progress import activity

FORMAT_VERSION = 1
_STATE = "stokes_apost_state"
#: The most bytes that a mesh takes in the file: for its groups, and for each of its vertices, edges, faces and cells.
_PER_MESH = 170_000
_PER_ENTITY = 100


@dataclass(frozen=True)
class Checkpoint:
    """The state of a run. `fingerprint` identifies the problem, and the last of `records` belongs to `mesh`."""

    fingerprint: str
    records: tuple[Record, ...]
    mesh: MeshGeometry
    #: What each goal's name stood for.
    goals: dict[str, str]


def _save_level(file: CheckpointFile, mesh: MeshGeometry, name: str) -> None:
    """Save a mesh with each cell's number and its parent's, since loading numbers them anew."""
    parent = parent_of(mesh)
    size = owned_cell_count(mesh)
    numbers = np.column_stack([global_range(mesh.comm, size), parent.cells if parent else np.zeros(size)])
    rename(mesh, name)
    file.save_mesh(mesh)
    file.save_function(function_of(VectorFunctionSpace(mesh, "DG", 0, dim=2), numbers, "numbers"))


def _most_bytes(mesh: MeshGeometry) -> int:
    return _PER_MESH + _PER_ENTITY * entity_count(mesh) + 8 * mesh.coordinates.function_space().dim()


@activity("writing the checkpoint")
def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file at `path` in one step, so that a kill or a full disk leaves either the old one or the new.

    HDF5 may crash once a write has failed, so the room is tried first.
    """
    meshes = [checkpoint.mesh]
    steps = []
    comm = checkpoint.mesh.comm
    while (parent := parent_of(meshes[-1])) is not None:
        meshes.append(parent.mesh)
        steps.append(parent.steps)
    state = {
        "format_version": FORMAT_VERSION,
        "fingerprint": checkpoint.fingerprint,
        "records": list(map(record_to, checkpoint.records)),
        "goals": checkpoint.goals,
        "names": get_names(checkpoint.mesh),
        "regions": get_names(checkpoint.mesh, of_regions=True),
        "steps": steps,
    }

    size = sum(map(_most_bytes, meshes)) + len(json.dumps(state))

    def finish() -> None:
        with writing(path), h5py.File(partial_path(path), "a") as file:
            file[_STATE] = json.dumps(state)
        commit(path)

    on_root(comm, lambda: check_room(path, size))
    with CheckpointFile(str(partial_path(path)), "w", comm=comm) as file:
        for level, mesh in enumerate(meshes):
            _save_level(file, mesh, f"level{level}")
    comm.barrier()
    on_root(comm, finish)


def _read_state(path: Path) -> dict:
    try:
        with h5py.File(path, "r") as file:
            state = json.loads(file[_STATE][()])
    except BlockingIOError:
        raise InputError(f"the checkpoint {path} is in use: another program has locked it. Close that first") from None
    except (OSError, KeyError, ValueError) as error:
        if number := getattr(error, "errno", None):  # the system's fault, so the file may well be sound
            no_locks = number in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
            hint = ". On a file system without locks, set HDF5_USE_FILE_LOCKING=FALSE" if no_locks else ""
            raise InputError(f"cannot read the checkpoint {path}: {os.strerror(number)}{hint}") from None
        raise InputError(f"the checkpoint {path} is damaged, or is not one; pass --overwrite to start again") from None
    if state["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"the checkpoint {path} has format {state['format_version']}, and this release reads {FORMAT_VERSION}"
        )
    return state


def read_checkpoint(path: Path, comm: Comm) -> Checkpoint:
    state = on_root(comm, lambda: _read_state(path))
    names, regions = (
        {name.strip(): tuple(tags) for name, tags in state.get(key, {}).items()} for key in ("names", "regions")
    )
    meshes = []
    numbers = []
    with CheckpointFile(str(path), "r", comm=comm) as file:
        for level in range(len(state["steps"]) + 1):
            # Asking for a distribution keeps Firedrake from restoring the saved one, overlap and all.
            mesh = file.load_mesh(f"level{level}", reorder=True, distribution_parameters={"partition": True})
            meshes.append(set_names(mesh, names, regions))
            numbers.append(file.load_function(mesh, "numbers").dat.data_ro.astype(np.int64))
    for level, steps in enumerate(state["steps"]):
        size = len(numbers[level + 1])
        new = Gather(comm, size, numbers[level + 1][:, 0]).add(global_range(comm, size))
        set_parent(
            meshes[level],
            Parent(meshes[level + 1], Gather(comm, size, numbers[level][:, 1]).read(new).astype(np.int64), steps),
        )
    return Checkpoint(
        state["fingerprint"], tuple(map(record_from, state["records"])), meshes[0], state.get("goals", {})
    )
