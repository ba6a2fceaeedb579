"""One run at a time in a folder of results."""

import errno
import fcntl
import os

import pytest
from firedrake import COMM_WORLD
from helpers import both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.reports import folder as results

pytestmark = pytest.mark.quick


@both
def test_a_second_run_is_refused_and_the_lock_leaves_the_folder_unused(folder):
    with results.hold(folder, COMM_WORLD):
        results.clear(folder, COMM_WORLD)
        with pytest.raises(fsa.InputError, match="right now"), results.hold(folder, COMM_WORLD):
            pass
    with results.hold(folder, COMM_WORLD):
        assert results.unused(folder) == folder


def test_the_lock_is_one_that_nfs_passes_on(folder, monkeypatch):
    """NFS turns flock into a lock on the file's bytes, which needs a plain file that is open for writing."""
    locked = []
    monkeypatch.setattr(fcntl, "flock", lambda handle, how: locked.append(fcntl.lockf(handle, how)))
    with results.hold(folder, COMM_WORLD):
        assert len(locked) == 1


@both
def test_a_file_system_without_locks_gets_a_warning(folder, monkeypatch):
    def refuse(handle, how):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(fsa.StokesWarning, match="cannot be locked"), results.hold(folder, COMM_WORLD):
        pass
