"""The released demos, as they were written, give the numbers that they gave then."""

import matplotlib.pyplot as plt
import pytest
from recording import DEMOS, run_demo, stored

#: The release's fixed quadrature was out by up to 5% at a singular corner, and by 1e-4 for smooth data on eight cells.
TOLERANCES = {"corner3d": 0.06, "guaranteed_tolerance": 0.06, "lshape": 0.06, "pressure_robustness": 2e-4}


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    released, now = stored("demos.json")[name], run_demo(name, tmp_path)
    plt.close("all")
    tolerance = TOLERANCES.get(name, 1e-6)
    expected = [x if isinstance(x, int) else pytest.approx(x, rel=tolerance) for x in released["figures"]]
    assert now["figures"] == expected
    assert set(released["files"]) <= set(now["files"])
