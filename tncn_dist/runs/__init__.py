"""A run's folder: what it stores, and how it is shown while it runs."""
