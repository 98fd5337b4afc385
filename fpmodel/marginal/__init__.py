"""The marginal likelihood: expectation propagation, importance sampling and information."""
