"""The choices and limits of the method's settings. The command line reads them without importing Firedrake."""

FAMILIES = ("RT", "BDM")
SOLVERS = ("auto", "direct", "multigrid")
ESTIMATORS = ("pressure-robust", "babuska-suri", "nedelec", "classical", "guaranteed")
STRATEGIES = ("dorfler", "maximum")

#: In place of a degree, this lets an adaptive run choose one.
AUTO = "auto"
#: The highest degree in each dimension. Beyond it, round-off leaves no digit to gain.
MAX_DEGREE = {2: 16, 3: 8}
#: The highest degree of a curved cell's map. Gmsh's formats end there too.
MAX_ORDER = 10
#: By dimension, that degree unless another is asked for.
DEFAULT_ORDER = {2: 6, 3: 4}
