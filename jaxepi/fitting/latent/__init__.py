"""The Laplace approximation for a model with a drift, which has a latent Gaussian path."""
