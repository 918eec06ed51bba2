"""Constraints: closed convex sets of weights, known through their projections."""

from dualfolio.constraints.base import Constraint
from dualfolio.constraints.mandate import Mandate
from dualfolio.constraints.simple import Ball, Box, LongOnly, Simplex, Unconstrained

__all__ = ["Ball", "Box", "Constraint", "LongOnly", "Mandate", "Simplex", "Unconstrained"]
