"""For the parameters of networks."""
