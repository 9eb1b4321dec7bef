"""Checks that a model keeps the protocol, on a small made-up stream (docs/extending.md)."""
