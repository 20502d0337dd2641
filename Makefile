# Each target makes its environment on first use. TORCH pins a build, as in TORCH=torch==2.13.0.
PYTHON ?= python3
TORCH ?= torch
DATA ?= ../shared/data
export MANITORCH_DATA ?= $(DATA)
# The tests are small, so a process for each core beats threads.
PYTEST = OMP_NUM_THREADS=1 $(<D)/bin/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow lint test-floor test-pytorch3d notebooks quick-benchmarks

demo: .venv/.installed
	.venv/bin/manitorch demo

test: .venv/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The same suite on the oldest version of each dependency that pyproject.toml admits.
test-floor: .venv-floor/.installed
	$(PYTEST) $(ARGS)

# The same suite beside real pytorch3d and a second version of torch. A skip is a failure.
test-pytorch3d: .venv-pytorch3d/.installed
	$(PYTEST) --no-skips $(ARGS)

# The long interval keeps progress bars out of saved outputs, and waiting lets them time the kernels.
notebooks: .venv/.dev
	MANITORCH_COMPILE=wait TQDM_MININTERVAL=1e9 PATH="$(CURDIR)/.venv/bin:$$PATH" jupyter execute --timeout=900 $(ARGS) notebooks/*.ipynb

quick-benchmarks: .venv/.dev
	rm -rf results/cpu-quick
	for name in paper classification few_examples registration homographies rendering tolerance speed special_paths photographs scenes slow_patterns hard_scenes stacks objects dictionaries large_data first_call many_scenes; do \
		.venv/bin/python -m benchmarks.$$name --quick --data $(DATA) || exit 1; \
	done

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet "$(TORCH)" --editable .
	touch $@

.venv/.dev: .venv/.installed
	.venv/bin/pip install --quiet --editable ".[dev]"
	touch $@

FLOORS = $(shell sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
.venv-floor/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-floor
	.venv-floor/bin/pip install --quiet $(FLOORS) --editable ".[test]"
	touch $@

# easypytorch3d is a third party's wheel of pytorch3d, for this test only.
.venv-pytorch3d/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-pytorch3d
	.venv-pytorch3d/bin/pip install --quiet "torch==2.12.*" easypytorch3d==0.7.9.post1 --editable ".[test,onnx]"
	touch $@
