"""The fit, its history and draws, and their export."""
