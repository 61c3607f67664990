"""What a model says of data at given thetas: simulated states, and pointwise likelihoods."""
