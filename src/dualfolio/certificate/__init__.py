"""Bounds on the optimal value from any policy and dual control, on fresh paths in float64."""

from dualfolio.certificate.bounds import Certificate, certify, glance

__all__ = ["Certificate", "certify", "glance"]
