"""Several outcomes as one model. Each keeps its own likelihood, mean, covariance and prior."""
