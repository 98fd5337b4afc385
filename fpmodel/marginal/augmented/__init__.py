"""An estimate of the mean that does not lean on the latent distribution where rows were seen."""
