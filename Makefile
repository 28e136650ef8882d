# Paths are relative and pip runs as a module, so the checkout's path may hold spaces.
PYTHON ?= python3
RUN = .venv/bin/python
INSTALL = $(RUN) -m pip install --constraint constraints.txt --editable

.PHONY: demo test lint bench-quick gpu-check notebooks

demo: .venv/.installed
	$(RUN) examples/quickstart.py

# A file's tests share costly results, so they stay in one worker.
test: .venv/.installed-test
	$(RUN) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.installed-test .venv/.installed-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	.venv/bin/lint-imports

bench-quick: .venv/.installed-test
	$(RUN) -m benchmarks.quick $(ARGS)

gpu-check: .venv/.installed-test
	$(RUN) -m benchmarks.gpu.check $(ARGS)

notebooks: .venv/.installed-notebooks
	$(RUN) examples/notebooks/refresh.py $(ARGS)

.venv/.created:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "torchrel needs Python 3.11 or newer, but $(PYTHON) is $$("$(PYTHON)" --version 2>/dev/null || echo older or missing)." >&2; \
	  echo "Name another one, as in: make $(or $(MAKECMDGOALS),demo) PYTHON=python3.11" >&2; exit 1; }
	"$(PYTHON)" -m venv .venv
	@touch $@

.venv/.installed: pyproject.toml constraints.txt .venv/.created
	$(INSTALL) .
	@touch $@

EXTRAS = .venv/.installed-test .venv/.installed-lint .venv/.installed-notebooks
$(EXTRAS): .venv/.installed-%: pyproject.toml constraints.txt .venv/.created
	$(INSTALL) ".[$*]"
	@touch $@

# Two pips must not write to one environment at once.
.NOTPARALLEL:
