"""Turn a summary and its draws into figures, a table and text. A new run and `jaxdice report` both
come through here."""

from pathlib import Path
from typing import Any

from jaxdice.core.text import plain, table
from jaxdice.posterior.result import Posterior
from jaxdice.storage.atomic import as_csv
from jaxdice.storage.owned import write_own
from jaxdice.storage.results import load_posterior, load_results
from jaxdice.storage.workspace import RUNS
from jaxdice.studies.variance import describe_rows

Files = dict[str, bytes]  # by name


def posterior_files(posterior: Posterior) -> Files:
    from jaxdice.plots import chains, networks, posteriors  # matplotlib is slow to import
    from jaxdice.plots.canvas import as_png

    files = {}
    if posterior.draws.weights().sum() > 0:
        files["posterior.png"] = as_png(posteriors.corner(posterior))
    if posterior.draws.log_weight is None:
        runs = {posterior.details.get("method", "chain"): posterior}
        files["traces.png"] = as_png(chains.traces(runs))
    if ties := posterior.details.get("missing_ties"):
        files["missing_ties.csv"] = as_csv(ties)
    if pairs := posterior.details.get("pairs"):
        files["pairs.csv"] = as_csv(pairs)
        files["network.png"] = as_png(networks.network(posterior))
    if comparisons := posterior.details.get("goodness_of_fit"):
        files["fit.png"] = as_png(posteriors.goodness_of_fit(comparisons))
    return files


def table_files(summary: dict[str, Any], folder: Path) -> Files:
    """For a variance study, or for a sweep whose members are in `folder`."""
    from jaxdice.plots import chains, studies
    from jaxdice.plots.canvas import as_png

    rows = summary["table"]
    level = summary.get("level_name")
    files = {"table.csv": as_csv(rows)}
    if summary["kind"] == "variance":
        files["error.png"] = as_png(studies.error_panels(rows, summary["level_name"]))
        files["efficiency.png"] = as_png(studies.efficiency_panels(rows, summary["level_name"]))
        return files
    files["sweep.png"] = as_png(studies.sweep_panels(rows, summary["swept"], level))
    with_chains = {
        studies.run_label(row, summary["swept"]): row["run"] for row in rows if "r_hat" in row
    }
    if 0 < len(with_chains) <= 6:
        runs = {label: load_posterior(folder / RUNS / run) for label, run in with_chains.items()}
        files["traces.png"] = as_png(chains.traces(runs))
    return files


def redraw(folder: Path) -> None:
    summary = load_results(folder)
    is_posterior = summary.get("kind") == "posterior"
    files = (
        posterior_files(load_posterior(folder)) if is_posterior else table_files(summary, folder)
    )
    for name, content in files.items():
        write_own(folder, name, content)


def describe(folder: Path) -> str:
    summary = load_results(folder)
    if summary.get("kind") == "posterior":
        return repr(load_posterior(folder))
    warnings = [f"warning: {plain(warning)}" for warning in summary.get("warnings", ())]
    if "level_name" in summary:
        return "\n".join([describe_rows(summary["table"]), *warnings])
    hidden = ("run", "q2.5", "median", "q97.5")
    rows = [
        {key: value for key, value in row.items() if key not in hidden} for row in summary["table"]
    ]
    return "\n".join([table(rows), *warnings])
