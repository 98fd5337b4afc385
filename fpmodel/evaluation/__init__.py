"""Cross-validation, the bootstrap, and the simulation study."""
