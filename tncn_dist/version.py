"""The release, apart from the package's `__init__` so that any layer can name it."""

#: The number of this release.
__version__ = "0.3.0"
