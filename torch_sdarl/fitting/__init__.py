"""Choosing among the answers of searches: plans, paths, folds, ridges and criteria."""
