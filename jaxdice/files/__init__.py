"""Readers for users' data, and the formats that jaxdice stores."""
