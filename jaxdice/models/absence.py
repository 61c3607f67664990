"""What the user says of nodes or cells that have no data."""

from jaxdice.core.errors import InputError, shown, suggestion

MISSING = "missing"  # they were there, and what was not observed is summed over
NO_TIES = "no-ties"
OUTSIDE = "outside"  # they are no part of that network, wave or map


def checked_absent(absent: str | None, *choices: str) -> str | None:
    choices = choices or (MISSING, NO_TIES, OUTSIDE)
    if absent is not None and absent not in choices:
        raise InputError(f"absent= cannot be {shown(absent)}. {suggestion(str(absent), choices)}")
    return absent
