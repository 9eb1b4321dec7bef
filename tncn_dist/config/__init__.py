"""The settings of a run: their types and bounds, and how they are loaded."""
