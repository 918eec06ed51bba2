"""Bounds on the optimal value from any policy and dual control, on fresh paths in float64."""

from dualfolio.certificate.bounds import Certificate, certify, estimate_value_and_gap

__all__ = ["Certificate", "certify", "estimate_value_and_gap"]
