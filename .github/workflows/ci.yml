name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        target: [lint, docs, test, test-slow, test-oldest, test-standin]
    env:
      # A repository variable: PyTorch's index of CPU builds. The simulated device needs one.
      PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_CPU_INDEX_URL }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints*.txt
      - if: matrix.target == 'test-standin' && vars.TORCH_CPU_INDEX_URL == ''
        run: echo "::error::Set the repository variable TORCH_CPU_INDEX_URL." && exit 1
      - run: make ${{ matrix.target }}
