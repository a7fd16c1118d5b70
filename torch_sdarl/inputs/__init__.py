"""Checking and encoding what the caller passed, before anything is fitted."""
