RUN := scripts/with-firedrake
# These keep MPI on this machine. Open MPI 5 takes "vader" for its shared memory transport too.
LOCAL := OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_mpi_yield_when_idle=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# A rank that fails alone would leave the other waiting for ever.
PYTEST := python3 -m pytest -q -o faulthandler_timeout=1200 -o faulthandler_exit_on_timeout=true
# Some serial tests start two ranks. Pinned to a core that the other half keeps busy, those take twice as long.
UNPINNED := OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
BENCHMARKS := pillar repeated jobs hybrid peer
FIRST_HALF := tests/estimators tests/scheme tests/cli tests/verification tests/test_manual.py tests/test_packaging.py

.PHONY: demo docs test test-full test-slow first-half second-half lint benchmark benchmark-viscosity benchmark-curved benchmark-goals tools

demo:
	@$(RUN) stokes-apost adapt lshape --degree 2

test: TIER := quick
test-full: TIER := full

# The serial tests run in two halves, side by side. Then the parallel ones run on two ranks.
test test-full: tools
	$(MAKE) --no-print-directory --jobs=2 --output-sync --keep-going TIER=$(TIER) first-half second-half
	$(LOCAL) $(RUN) mpiexec -n 2 $(PYTEST) --tier=$(TIER) -x --color=no -p no:cacheprovider

first-half:
	$(LOCAL) $(UNPINNED) $(RUN) $(PYTEST) --tier=$(TIER) -p no:cacheprovider $(FIRST_HALF)

# Open MPI can fail if two jobs make its temporary folder at the same moment.
second-half:
	sleep 5; $(LOCAL) $(UNPINNED) $(RUN) $(PYTEST) --tier=$(TIER) $(addprefix --ignore=,$(FIRST_HALF))

test-slow: tools
	$(LOCAL) $(RUN) $(PYTEST) --tier=slow -s
	$(LOCAL) $(RUN) mpiexec -n 2 $(PYTEST) --tier=slow -x --color=no -p no:cacheprovider

docs:
	@$(RUN) scripts/need matplotlib sphinx myst-parser furo sphinx-argparse sphinx-copybutton jupytext latex2mathml
	$(RUN) python3 -m sphinx --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

lint:
	@$(RUN) scripts/need ruff mypy
	$(RUN) python3 -m ruff check .
	$(RUN) python3 -m ruff format --check .
	$(RUN) python3 -m mypy

benchmark: tools
	$(LOCAL) $(RUN) python3 benchmarks/run.py $(BENCHMARKS)

benchmark-viscosity:
	$(LOCAL) $(RUN) python3 benchmarks/viscosity.py $(PARTS)

benchmark-curved: tools
	$(LOCAL) $(RUN) python3 benchmarks/curved.py

benchmark-goals: tools
	$(LOCAL) $(RUN) python3 benchmarks/goals.py

tools:
	@$(RUN) scripts/need mypy pytest mpi-pytest matplotlib pint vtk
	@$(RUN) scripts/need --optional ngsPETSc gmsh
