"""Samplers, constraints, M-steps, stopping and the marginal likelihood."""
