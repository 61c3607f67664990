"""The routes to Z, one in each file. `fitting/plan.py` puts them in order."""
