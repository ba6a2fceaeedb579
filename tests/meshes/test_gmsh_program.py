"""What needs the gmsh package. It runs in child processes, away from PETSc and MPI."""

import json
import subprocess
import sys

import numpy as np
import pytest

from firedrake_stokes_apost.meshes import gmsh
from firedrake_stokes_apost.meshes.gmsh_nodes import node_indices


@pytest.fixture(scope="module")
def run_gmsh():
    def run(script, folder=None):
        start = "import gmsh\ngmsh.initialize(readConfigFiles=False)\ngmsh.option.setNumber('General.Terminal', 0)\n"
        result = subprocess.run([sys.executable, "-c", start + script], cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    if subprocess.run([sys.executable, "-c", "import gmsh"], capture_output=True).returncode:
        pytest.skip("the gmsh package cannot be imported")
    return run


def test_nodes_are_in_the_order_of_gmsh(run_gmsh):
    kinds = [kind for kind, (d, _) in gmsh.SIMPLICES.items() if d >= 2]
    script = f"""
import json
print(json.dumps([(p[1], p[2], p[4].tolist()) for p in map(gmsh.model.mesh.getElementProperties, {kinds})]))"""
    assert len(kinds) == 36
    for kind, (d, order, points) in zip(kinds, json.loads(run_gmsh(script)), strict=True):
        indices = node_indices(kind)
        assert indices.shape == (gmsh.SIMPLICES[kind][1], d + 1) and (indices.sum(axis=1) == order).all()
        assert np.allclose(indices[:, 1:], order * np.reshape(points, (-1, d))), kind
