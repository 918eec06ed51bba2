"""Batches of Brownian increments, and the paths of wealth and of the dual process that they drive."""
