"""TNCN and its baselines: pair-pure scores from a view of the history."""
