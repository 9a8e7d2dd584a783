# Every target sets up what it needs. docs/installing.md describes the variables.
export CLDFEM_VENV ?= .venv
export CLDFEM_STACK ?= auto
RANKS ?= 1 2 3
# Seconds after which mpiexec ends a run; MPICH and Open MPI both read MPIEXEC_TIMEOUT.
TIMEOUT ?= 1800

BIN = "$(CLDFEM_VENV)"/bin
MPIEXEC = MPIEXEC_TIMEOUT=$(TIMEOUT) $(BIN)/mpiexec
# Open MPI gives each rank a terminal, which would put colour codes into logs.
PYTEST = -q -rfEs --color=no

.PHONY: install demo test lint benchmarks try-slurm

install:
	@bash scripts/setup.sh

demo: install
	@echo "The sample is simulated, not measured: chords cast through spheroids with eta = 2."
	$(MPIEXEC) -n 2 $(BIN)/cldfem invert cldfem/samples/slurry.csv --eta 2 --out results-demo

test: install
	@for ranks in $(RANKS); do \
	  echo "== tests on $$ranks rank(s)"; \
	  $(MPIEXEC) -n $$ranks $(BIN)/python -m mpi4py -m pytest $(PYTEST) $(TESTS) || exit; \
	done

lint: install
	@bash scripts/lint.sh

benchmarks: install
	$(BIN)/python -m benchmarks $(BENCHMARKS)

try-slurm: install
	bash scripts/try-slurm.sh
