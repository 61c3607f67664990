"""The birth-death kernel, whose time follows the ties."""
