# The checks of `make lint`, each on the commits that can break it. They run the locked tools of .venv, and so need
# no network. Turn them on once:  make lint && .venv/bin/pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: Ruff's rules
        language: system
        entry: .venv/bin/ruff check --fix
        types: [python]
        require_serial: true
      - id: ruff-format
        name: Ruff's format
        language: system
        entry: .venv/bin/ruff format
        types_or: [python, markdown]
        require_serial: true
      - id: clang-format
        name: Format of the mock of CUDA
        language: system
        entry: .venv/bin/clang-format -i
        files: ^tests/mock_cuda/src/.*\.(cpp|h)$
      - id: mypy
        name: Types
        language: system
        entry: .venv/bin/mypy
        files: \.py$|^pyproject\.toml$
        pass_filenames: false
      - id: lint-imports
        name: Layers of imports
        language: system
        entry: .venv/bin/lint-imports
        files: ^(tncn_dist/|data_prep/|pyproject\.toml$)
        pass_filenames: false
      - id: manual
        name: Strict build of the manual
        language: system
        entry: .venv/bin/mkdocs build --strict
        always_run: true  # moving or deleting any file can break a link
        pass_filenames: false
