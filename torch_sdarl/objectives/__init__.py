"""Objectives: a value, a dual variable, and the problem restricted to a support."""
