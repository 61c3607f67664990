"""What a fitted model says of data: simulations, goodness of fit, and the chances of ties."""
