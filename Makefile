# Each target sets up what it needs in .venv; only Python 3.15 or later has to be there.
#
#   make data book
#   make book DATA=path/to/data ARGS="-p seed 1"

PYTHON ?= python3
VENV ?= .venv
OUT ?= site
DATA ?= $(or $(RAILTT_DATA),$(shell test -d data && echo data))
ARGS ?=

BIN := $(VENV)/bin
READY := $(VENV)/.ready

PYTEST := RAILTT_DATA="$(DATA)" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# A copy of GEKKO without its programs goes before the real one
BROKEN := $(abspath $(VENV))/without-apopt
WITHOUT_APOPT := PYTHONPATH="$(BROKEN)"

.PHONY: book pdf lab data test test-quick test-site test-chapters test-without-apopt \
	book-without-apopt break-gekko lint install constraints clean

book: $(READY)  ## Run the notebooks and build the book in site/html
	RAILTT_DATA="$(DATA)" $(BIN)/railtt book --out "$(OUT)" $(ARGS)

pdf: $(READY)  ## Print the built book to site/book.pdf with Chromium; build it first if there is none
	test -f "$(OUT)/html/index.html" || $(MAKE) book
	$(BIN)/python -m railtt.book.pdf "$(OUT)"

lab: $(VENV)/.lab  ## Open the notebooks in JupyterLab
	RAILTT_DATA="$(if $(DATA),$(shell cd "$(DATA)" && pwd))" $(BIN)/jupyter-lab \
		--LabApp.default_url=/lab/tree/notebooks/index.ipynb $(ARGS)

data: $(READY)  ## Download the publishers' files to data/, where the other targets find them
	$(BIN)/railtt data --out "$(or $(DATA),data)"

test: $(READY)  ## Run the tests
	$(PYTEST) $(ARGS)

test-quick: $(READY)  ## Run the tests, but for the slow ones and those of the book and its studies
	$(PYTEST) @tests/quick.txt $(ARGS)

test-chapters: $(READY)  ## Run the chapters at other settings; CHAPTERS=all adds the slow ones
	RAILTT_CHAPTERS=$(or $(CHAPTERS),quick) $(PYTEST) tests/book/test_chapters.py tests/book/test_study.py $(ARGS)

test-without-apopt: break-gekko  ## Run the tests that can reach APOPT, but for the slow ones, as where it does not run
	$(WITHOUT_APOPT) $(PYTEST) -m "not slow" \
		$$(grep -rlE 'apopt|APOPT|gekko|GEKKO|build_model|run_capacity_experiment' tests --include='test_*.py') $(ARGS)

book-without-apopt: break-gekko  ## Build the book likewise
	$(WITHOUT_APOPT) $(MAKE) book

break-gekko: $(READY)
	rm -rf "$(BROKEN)"
	$(BIN)/python -c 'import gekko, shutil, sys; shutil.copytree(*gekko.__path__, sys.argv[1], ignore=lambda *_: ["bin"])' "$(BROKEN)/gekko"
	$(WITHOUT_APOPT) $(BIN)/python -c 'import sys, railtt.minlp.backends.apopt; sys.exit(railtt.minlp.backends.apopt.is_apopt_available())'

test-site: $(READY)  ## Test the built book in Chromium
	RAILTT_SITE="$(OUT)" $(BIN)/pytest -n 2 tests/book/test_site.py tests/book/test_widgets.py $(ARGS)

lint: $(READY)  ## Check the style of all code and notebooks, and the package's types and layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15) and "Python 3.15 or later is needed: try make PYTHON=python3.15")'
	@test ! -e $(BIN)/python || $(BIN)/python -c 'import sys; sys.exit(sys.version_info < (3, 15) and "$(VENV) has a Python older than 3.15: delete that directory")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -c constraints.txt -e ".[dask,pdf]" --group dev
	touch $@

$(VENV)/.lab: $(READY)
	$(INSTALL) -c constraints.txt --group lab
	touch $@

constraints:  ## Pin what pyproject.toml asks for; ARGS=--upgrade moves the old pins too
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --group dev --group lab --universal \
		--python-version 3.15 --no-annotate --custom-compile-command "make constraints" \
		-o constraints.txt $(ARGS)

clean:  ## Remove what the default builds wrote
	rm -rf _build dist site/html site/results site/book.pdf
