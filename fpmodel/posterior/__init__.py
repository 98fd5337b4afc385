"""The joint density of parameters and effects, its draws by NUTS, and what they answer."""
