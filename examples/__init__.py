"""A model of one's own, and TNCN in a plain PyG loop. Both use public names alone (docs/extending.md)."""
