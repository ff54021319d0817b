name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
  schedule:
    # Weekly, to meet new releases of PyPSA and linopy before users do.
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  run:
    name: ${{ matrix.stack }}, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - { stack: newest, python: "3.11" }
          - { stack: newest, python: "3.13" }
          - { stack: pypsa-eur, python: "3.12" }
          - { stack: pypsa-de, python: "3.12" }
          - { stack: oldest, python: "3.11" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq coinor-cbc glpk-utils
      - run: .ci/run ${{ matrix.stack }}

  weekly:
    name: ${{ matrix.name }}
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 300
    env:
      PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS: "false"
      # Each run judges studies that none before it has.
      FIRST: ${{ github.run_number }}0000
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: slow tests, run: make test-slow }
          - { name: cross-check, run: 'make crosscheck STUDIES=600 OPTIONS="--first $FIRST"' }
          - name: cross-check of sequences
            run: make crosscheck STUDIES=200 OPTIONS="--sequences --first $FIRST"
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq coinor-cbc glpk-utils
      - run: ${{ matrix.run }}
