# Tests every change, and publishes the default branch.
# Once, in the repository's settings: Pages > Source > GitHub Actions.
name: Book

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  # .ci/run builds the book that is published: with the real data, and with Ipopt
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      RAILTT_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}
      RAILTT_BRANCH: ${{ github.event.repository.default_branch }}
      RAILTT_DATA: ${{ github.workspace }}/data
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version-file: .python-version
          cache: pip
          cache-dependency-path: constraints.txt
      # The runner has no conda. Without an environment file, this only puts micromamba on the PATH.
      - uses: mamba-org/setup-micromamba@v3
      - run: make install
      - name: Download the publishers' files
        run: |
          mkdir -p data
          make data || echo "::warning::A download failed. The pages that need it will say so."
      - run: .ci/run
      - uses: actions/upload-pages-artifact@v5
        with:
          path: site/html

  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      OMP_NUM_THREADS: 1
      OPENBLAS_NUM_THREADS: 1
    steps:
      # The tests compare files byte for byte
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version-file: .python-version
          cache: pip
          cache-dependency-path: constraints.txt
      - run: python -m pip install -c constraints.txt -e ".[pyomo]" --group test
      - run: python -m pytest -n auto "@tests/quick.txt"

  deploy:
    if: github.event_name != 'pull_request' && github.ref_name == github.event.repository.default_branch
    needs: build
    runs-on: ubuntu-latest
    concurrency: pages
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5
