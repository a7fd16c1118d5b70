"""Lower bounds on the best subset's objective, by branch and bound."""

from .call import certify

__all__ = ["certify"]
