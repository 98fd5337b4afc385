"""Reading a formula, and evaluating its factors."""
