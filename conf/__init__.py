"""Hydra configuration, installed as `dualfolio.conf`."""
