# The hooks use the tools that `make lint` installs, so their versions are those of CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: import-layers
        name: imports point down the layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^jaxsysid/
        pass_filenames: false
