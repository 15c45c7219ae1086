"""The Bayesian neural field. Only `model` and `training` import Pyro and Lightning."""
