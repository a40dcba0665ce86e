# conda env create -f environment.yml && conda activate railtt
# The dependencies are those of pyproject.toml, at the versions in constraints.txt.
name: railtt
channels:
  - conda-forge
dependencies:
  - python=3.15
  - ipopt  # the authors' solver, which pip cannot install
  - coin-or-bonmin
  - pip
  - pip:
      - -c constraints.txt
      - -e .[dask,pdf]
