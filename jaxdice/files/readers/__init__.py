"""Networks, lattices and weights, from the files that people save."""
