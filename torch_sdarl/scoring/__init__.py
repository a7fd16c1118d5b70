"""Metrics of predictions, for held-out rows of every kind."""
