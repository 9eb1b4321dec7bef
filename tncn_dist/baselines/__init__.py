"""Trained baselines that use the public names alone, as a user's model would."""
