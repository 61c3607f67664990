"""Signed numbers, stopping laws, statuses, random bits, pytrees and sharding."""
