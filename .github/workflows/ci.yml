# Runs .ci/run, which holds all of CI's checks. This file passes actionlint, but has not run on GitHub.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60 # .ci/run takes up to 45
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Make room for the two environments, which take about 12 GB
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - name: Install, lint and test
        # Root is needed for network namespaces. sudo resets the PATH, on which the chosen Python lies.
        run: sudo env "PATH=$PATH" PIP_NO_CACHE_DIR=1 .ci/run
