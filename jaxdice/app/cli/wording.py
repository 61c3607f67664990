"""Messages name Python arguments. The command line respells them as its flags or config keys."""

import re

from jaxdice.core.text import plain

_ALWAYS = {
    "overwrite=True": "--overwrite",
    "out=": "--out",
    "inputs=": "--inputs",
    "cpu_devices=": "--cpu-devices",
    "column=": "--column",
    'details["pairs"]': "pairs.csv",
    'details["checks"]': "summary.json",
    "to_pandas()": "summary.json",
}
_NAMED = ("nodes", "missing", "fixed", "bipartite", "relation", "offset", "ends", "by", "waves")
_FORMATS = ("edges", "nominations", "matrix", "two-mode", "grid", "long")
_ABSENCES = ("no-ties", "missing", "outside")
_FLAGS = {
    "max_seconds=": "--max-seconds",
    "ignore=": "--ignore",
    "ordinal=True": "--ordinal",
    "levels=[...]": "--levels",
    "drop_incomplete=True": "--drop-incomplete",
    "directed=True": "--directed",
    "undirected=True": "--undirected",
    "encoding=": "--encoding",
    'decimal="': '--decimal "',
    **{f'absent="{name}"': f"--absent {name}" for name in _ABSENCES},
    "min_weight=": "--min-weight",
    "drop_loops=True": "--drop-loops",
    "panel=True": "--panel",
    "constraints=": "--constraints",
    "missing_codes=[]": "--no-missing-codes",
    "missing_codes=": "--missing-code",
    'relation="': '--relation "',
    "header=True": "--header",
    "header=False": "--no-header",
    **{f"{name}=": f"--{name}" for name in _NAMED},
    "covariates=": "--covariate",
    "tie_covariates=": "--edgecov NAME=FILE",
    **{f'format="{name}"': f"--format {name}" for name in _FORMATS},
    'method="importance"': "--method importance",
    'method="mcmc"': "--method mcmc",
}
_CONFIG_KEYS = {
    "max_seconds=": "fit.max_seconds",
    "directed=True": "model.directed = true",
    "undirected=True": "model.undirected = true",
    "encoding=": "model.encoding",
    'decimal="': 'model.decimal = "',
    'absent="': 'model.absent = "',
    "min_weight=": "model.min_weight",
    "drop_loops=True": "model.drop_loops = true",
    "panel=True": "model.panel = true",
    "constraints=": "model.constraints",
    "missing_codes=[]": "model.missing_codes = []",
    "missing_codes=": "model.missing_codes",
    'relation="': 'model.relation = "',
    "header=True": "model.header = true",
    "header=False": "model.header = false",
    **{f"{name}=": f"model.{name}" for name in (*_NAMED, "covariates", "ignore")},
    "ordinal=True": "model.ordinal = true",
    "levels=[...]": "model.levels",
    "drop_incomplete=True": "model.drop_incomplete = true",
    "tie_covariates=": "model.tie_covariates",
    **{f'format="{name}"': f'model.format = "{name}"' for name in _FORMATS},
}


def respelt(message: str, command: str) -> str:
    spelling = _ALWAYS | (_CONFIG_KEYS if command == "run" else _FLAGS)
    pattern = rf"(?<=[ (])({'|'.join(map(re.escape, spelling))})(?:(?<=\")|(?![\w/]))"
    return re.sub(pattern, lambda match: spelling[match[0]], message)


def for_terminal(message: object, command: str) -> str:
    return respelt(plain(message), command)
