"""The Monte Carlo E-step."""
