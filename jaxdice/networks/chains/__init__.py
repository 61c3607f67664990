"""A network's chains and trunks, on either kernel, as the host drives them."""
