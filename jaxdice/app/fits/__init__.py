"""The fits that a Python program calls, in memory or in a folder."""
