"""What users call: the runner, and the fit and the posterior that it leads to."""
