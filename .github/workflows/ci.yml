name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # The last version becomes python3. The first is for the check of the lowest versions.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.10
            3.11
      - run: .ci/run
