"""Turn a summary and its draws into figures, a table and text. A new run and `jaxdice report` both
come through here."""

from pathlib import Path
from typing import Any

from jaxdice.core.text import plain, table
from jaxdice.posterior.result import Posterior
from jaxdice.storage.atomic import write_csv
from jaxdice.storage.results import load_posterior, load_results
from jaxdice.storage.workspace import RUNS
from jaxdice.studies.variance import describe_rows


def draw_posterior(posterior: Posterior, folder: Path) -> None:
    from jaxdice.plots import chains, networks, posteriors  # matplotlib is slow to import
    from jaxdice.plots.canvas import save

    if posterior.draws.weights().sum() > 0:
        save(posteriors.corner(posterior), folder / "posterior.png")
    if posterior.draws.log_weight is None:
        save(
            chains.traces({posterior.details.get("method", "chain"): posterior}),
            folder / "traces.png",
        )
    if ties := posterior.details.get("missing_ties"):
        write_csv(folder / "missing_ties.csv", ties)
    if pairs := posterior.details.get("pairs"):
        write_csv(folder / "pairs.csv", pairs)
        save(networks.network(posterior), folder / "network.png")
    if comparisons := posterior.details.get("goodness_of_fit"):
        save(posteriors.goodness_of_fit(comparisons), folder / "fit.png")


def draw_table(summary: dict[str, Any], folder: Path) -> None:
    """For a variance study or a sweep."""
    from jaxdice.plots import chains, studies
    from jaxdice.plots.canvas import save

    rows = summary["table"]
    write_csv(folder / "table.csv", rows)
    if summary["kind"] == "variance":
        save(studies.error_panels(rows, summary["level_name"]), folder / "error.png")
        save(studies.efficiency_panels(rows, summary["level_name"]), folder / "efficiency.png")
        return
    save(
        studies.sweep_panels(rows, summary["swept"], summary.get("level_name")),
        folder / "sweep.png",
    )
    with_chains = {
        studies.run_label(row, summary["swept"]): row["run"] for row in rows if "r_hat" in row
    }
    if 0 < len(with_chains) <= 6:
        runs = {label: load_posterior(folder / RUNS / run) for label, run in with_chains.items()}
        save(chains.traces(runs), folder / "traces.png")


def redraw(folder: Path) -> None:
    summary = load_results(folder)
    if summary.get("kind") == "posterior":
        draw_posterior(load_posterior(folder), folder)
    else:
        draw_table(summary, folder)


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
