"""Adaptive Monte Carlo EM: the E-step, the iteration, and the components that steer it."""
