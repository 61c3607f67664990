"""Wei & Murray (2017): unbiased estimates of 1/Z from importance weights.

`estimators` turn weights into an estimate, `roulette` draws N and the weights, `annealing` makes
weights by AIS, and `studies` compare estimators. Nothing here knows of a model or of data.
"""
