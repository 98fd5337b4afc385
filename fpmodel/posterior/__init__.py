"""The joint density of the parameters and the effects, and its draws by NUTS."""
