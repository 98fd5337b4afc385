"""From an E-step's statistics to the next parameters."""
