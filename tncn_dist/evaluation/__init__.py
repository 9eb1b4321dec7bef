"""Ranking and classification metrics, and the pass that measures them."""
