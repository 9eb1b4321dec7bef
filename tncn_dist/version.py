"""The release, apart from the package's `__init__` so that any layer can name it."""

__version__ = "0.1.0"
