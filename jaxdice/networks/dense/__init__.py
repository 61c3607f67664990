"""The kernel that visits every dyad, and AIS with it."""
