"""Bases, the latent process, links and parameters."""
