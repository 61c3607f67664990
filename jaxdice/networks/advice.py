"""What to change in a formula whose model has a far phase."""

import re

from jaxdice.networks.statistics import Statistics


def phase_advice(summary: Statistics) -> str:
    names = [term.name for term in summary.terms if term not in summary.bounds]
    is_two_mode = summary.second_mode is not None
    changes = [
        f"use {milder} in place of {name}"
        for name in names
        if (milder := _milder_term(name.rpartition("~")[2], is_two_mode))
    ]
    changes += [f"give {name} a smaller decay" for name in names if re.search(r"(^|~)gw", name)]
    prior = f"choose a prior that keeps the coefficients of {', '.join(names[:8])} nearer zero"
    advice = "; or ".join([*changes[:6], prior])
    return f"{advice[0].upper()}{advice[1:]}."


def _milder_term(name: str, is_two_mode: bool) -> str | None:
    if stars := re.fullmatch(r"(k|i|o|b1|b2)star\d+", name):
        return f"gw{stars[1].removeprefix('k')}degree"
    if re.fullmatch(r"triangle|[tc]triple|cycle3", name):
        return "gwesp"
    if re.fullmatch(r"twopath|m2star|threetrail.*|cycle\d+", name):
        return "gwb1dsp" if is_two_mode else "gwdsp"
    return None
