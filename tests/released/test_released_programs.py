"""The released demos, as they were written, give the numbers that they gave then."""

import matplotlib.pyplot as plt
import pytest
from recording import FIRST, RELEASES, demos, run_demo, stored

#: The first release's fixed quadrature was out by up to 5% at a singular corner, and by 1e-4 on eight smooth cells.
TOLERANCES = {
    (FIRST, "corner3d"): 0.06,
    (FIRST, "guaranteed_tolerance"): 0.06,
    (FIRST, "lshape"): 0.06,
    (FIRST, "pressure_robustness"): 2e-4,
}
#: A demo that several releases share is run once.
PATHS = list(dict.fromkeys(path for release in RELEASES for path in demos(release).values()))


def expected(figure, tolerance):
    """A goal's bar and its meshes may change, so its value need only lie within the released bar."""
    if isinstance(figure, dict):
        return pytest.approx(figure["value"], rel=0, abs=figure["error"])
    return figure if isinstance(figure, int) else pytest.approx(figure, rel=tolerance)


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path.parents[1].name} {path.stem}")
def test_demo(path, tmp_path, request):
    if path.stem == "drag":
        request.getfixturevalue("gmsh_package")
    now = run_demo(path, tmp_path)
    plt.close("all")
    figures = [figure["value"] if isinstance(figure, dict) else figure for figure in now["figures"]]
    for release in (release for release in RELEASES if path in demos(release).values()):
        released, tolerance = stored(release, "demos.json")[path.stem], TOLERANCES.get((release, path.stem), 1e-6)
        assert figures == [expected(figure, tolerance) for figure in released["figures"]], release
        assert set(released["files"]) <= set(now["files"]), release
