# Every target finds or installs what it needs; docs/install.md says how.
#   SIZE=--full or SIZE=--tiny sets the size for "demos", and RANKS=2 runs demos under mpirun.
#   JOBS=4 runs the tests in four processes.

JOBS ?= 2
MPI_TESTS := tests/project/test_mpi.py
MANUAL := README.md LICENSE CITATION.cff docs demos
DEMOS := $(sort $(wildcard demos/[a-z]*.py))

# Sets $python for the rest of a recipe's line, and puts that environment's mpirun first.
with = python=$$(scripts/environment.sh $(1)) && \
	export PATH="$$(dirname "$$python"):$$PATH" PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}"
launch = $(if $(RANKS),mpirun -n $(RANKS)) "$$python"

.PHONY: demo demos test test-all docs lint benchmark

demo:
	@$(call with,plot) && $(launch) demos/compare.py --full

demos:
	@$(call with,demos) && for demo in $(DEMOS); do \
		printf '\n== %s\n' $$demo && $(launch) $$demo $(SIZE) || exit; done

test:
	@$(call with,test) && "$$python" -m pytest -n $(JOBS) -m "not slow" $(ARGS)

# The tests under mpirun come last and one at a time, as MPI is slow on more ranks than cores.
test-all:
	@$(call with,test) && "$$python" -m pytest -n $(JOBS) --ignore $(MPI_TESTS) $(ARGS) && \
		"$$python" -m pytest $(MPI_TESTS) $(ARGS)

docs:
	@rm -rf build/manual && mkdir -p build/manual && cp -R $(MANUAL) build/manual
	@$(call with,docs) && "$$python" -m zensical build --clean --strict

lint:
	@$(call with,lint) && "$$python" -m ruff check && "$$python" -m ruff format --check && \
		"$$python" -m mypy && lint-imports --no-cache

benchmark:
	@$(call with,demos) && "$$python" benchmarks/run.py $(ARGS)
