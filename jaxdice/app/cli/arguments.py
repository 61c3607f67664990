"""The command line's grammar. Nothing here imports JAX."""

import argparse
import re
from pathlib import Path

import jaxdice

_EXIT_CODES = """exit codes:
  0 done   2 bad input   3 the result is not trustworthy   4 no answer could be reached
  5 results or checkpoints cannot be read or written"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: object, **options: object) -> None:
        # An abbreviation that works today would break when a later release adds an option.
        super().__init__(*args, allow_abbrev=False, **options)  # type: ignore[arg-type,misc]
        self._negative_number_matcher = re.compile(r"^-([\d.]|[Ii]nf)")  # values, not options


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxdice",
        description="Exact Bayesian inference where the normalising constant cannot be computed.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxdice {jaxdice.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run the experiment in a config file")
    run.add_argument("config", help="a TOML file, or the name of a bundled config")
    run.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a setting"
    )
    _add_run_options(run)

    fit = commands.add_parser("fit", help="fit your own network, lattice or table of answers")
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    _add_ergm(models.add_parser("ergm", help="an exponential-family random graph model"))
    _add_ising(models.add_parser("ising", help="an Ising (autologistic) model"))
    _add_ising_network(models.add_parser("ising-network", help="a network of questionnaire items"))

    compare = commands.add_parser("compare", help="Bayes factors between fits of the same data")
    compare.add_argument("folders", nargs="+", type=Path, metavar="DIR")

    report = commands.add_parser("report", help="redraw the summary and figures of saved results")
    report.add_argument("folder", type=Path, metavar="DIR")
    _add_figures(report)
    _add_table(commands.add_parser("table", help="print the table for a paper"))
    _add_simulate(commands.add_parser("simulate", help="simulate data from a saved fit"))
    _add_gof(commands.add_parser("gof", help="goodness of fit of a saved fit, as tables"))
    margins = commands.add_parser("margins", help="tie probabilities and average marginal effects")
    _add_level(margins)
    _add_saved_fit(margins, 1000)
    _add_export(commands.add_parser("export", help="write a saved fit for ArviZ, with its data"))

    debias = commands.add_parser("debias", help="estimate 1/Z from a file of log-weights")
    debias.add_argument("file", type=Path, help="text or .npy, in the order drawn")
    debias.add_argument("--column", help="its heading, if the file has several")
    _add_table_options(debias)
    _add_decimal(debias)
    debias.add_argument(
        "--estimator", default="averaged_rbbce", choices=["averaged_rbbce", "rbbce", "fce", "iae"]
    )
    debias.add_argument("--batch-size", type=int, metavar="N", help="samples in each weight")
    debias.add_argument("--seed", type=int, default=0, metavar="N")
    debias.add_argument("--json", action="store_true", help="print JSON, with every trial")

    configs = commands.add_parser("configs", help="list the bundled configs, or write them out")
    configs.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    configs.add_argument("--out", type=Path, metavar="DIR", help="write them into this folder")
    return parser


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR")
    parser.add_argument("--format", default="markdown", choices=["markdown", "latex", "csv"])
    parser.add_argument("--titles", nargs="+", metavar="TITLE", help="one for each fit")
    parser.add_argument("--digits", type=int, default=2, metavar="N", help="(default: 2)")
    _add_level(parser)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--theta", nargs="+", type=float, metavar="VALUE", help="in place of the posterior's draws"
    )
    parser.add_argument(
        "--output",
        default="data",
        choices=["data", "statistics"],
        help="data come with their statistics",
    )
    _add_saved_fit(parser, 100)


def _add_gof(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--statistics", metavar="FORMULA", help='such as "degree + triadcensus + kstar(3)"'
    )
    _add_figures(parser)
    _add_saved_fit(parser, 256)


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-seconds",
        type=float,
        default=60,
        metavar="S",
        help="for the Z of each observation (default: 60)",
    )
    _add_saved_fit(parser, None)


def _add_saved_fit(parser: argparse.ArgumentParser, draws: int | None) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    default = draws or "all, if the data are independent rows, and otherwise 100"
    parser.add_argument(
        "--num-draws", type=int, default=draws, metavar="N", help=f"(default: {default})"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: the fit's folder)")
    parser.add_argument(
        "--inputs",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="where the config's relative paths start",
    )


def _add_figures(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--figures", default="png", choices=["png", "pdf", "svg"])


def _add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")


def _add_ergm(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="EDGES",
        help="a list of ties, a matrix, a workbook, a graph file or an R file",
    )
    parser.add_argument("--formula", required=True, help='such as "edges + kstar(2)"')
    parser.add_argument("--nodes", metavar="FILE", help="a table of all nodes and their attributes")
    parser.add_argument("--directed", action="store_true", help="ties have a direction")
    parser.add_argument(
        "--undirected", action="store_true", help="a pair is tied if either names the other"
    )
    parser.add_argument(
        "--absent",
        choices=["no-ties", "missing", "outside"],
        help="nodes with no row or an empty one have no ties, were not observed, or were not there",
    )
    parser.add_argument("--by", metavar="COLUMN", help="it tells independent networks apart")
    parser.add_argument("--waves", metavar="COLUMN", help="it tells the waves of a panel apart")
    parser.add_argument(
        "--panel",
        action="store_true",
        help="the networks of a list in R, or the sheets of a workbook, are waves",
    )
    parser.add_argument("--constraints", metavar="TEXT", help='such as "bd(maxout=4)"')
    parser.add_argument(
        "--edgecov", action="append", default=[], metavar="NAME=FILE", help="values for edgecov"
    )
    parser.add_argument("--missing", metavar="FILE", help="the dyads that were not observed")
    parser.add_argument("--fixed", metavar="FILE", help="the dyads to hold as they are")
    parser.add_argument("--bipartite", metavar="ATTRIBUTE", help="it gives each node's mode")
    parser.add_argument(
        "--relation", metavar="NAME", help="which of a file's networks, waves or groups to read"
    )
    parser.add_argument(
        "--ends", nargs=2, metavar=("FROM", "TO"), help="the columns that hold each tie's nodes"
    )
    parser.add_argument(
        "--min-weight", type=float, metavar="W", help="the least weight that counts as a tie"
    )
    parser.add_argument("--drop-loops", action="store_true", help="drop ties from a node to itself")
    parser.add_argument(
        "--offset",
        action="append",
        type=float,
        metavar="VALUE",
        help="for each offset() in turn; -Inf forbids its ties",
    )
    parser.add_argument(
        "--format",
        default="auto",
        metavar="NAME",
        help="edges, nominations, matrix or two-mode, if the contents do not settle it",
    )
    _add_table_options(parser)
    _add_decimal(parser)
    parser.add_argument(
        "--single-base", action="store_true", help="anneal from one sparse base, as the paper does"
    )
    _add_fit_options(parser)


def _add_ising(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="LATTICE", help="a grid, or rows of row, column, value")
    parser.add_argument("--format", default="auto", choices=["auto", "grid", "long"])
    parser.add_argument(
        "--covariate", action="append", metavar="COLUMN", help="of a long file, to add to the field"
    )
    parser.add_argument(
        "--absent",
        choices=["missing", "outside"],
        help="cells with no spin were not surveyed, or are no part of the map",
    )
    _add_cell_options(parser)
    _add_decimal(parser)
    _add_fit_options(parser)


def _add_ising_network(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="FILE", help="a row for each respondent, a column for each item"
    )
    parser.add_argument("--ordinal", action="store_true", help="allow items with over two levels")
    parser.add_argument(
        "--levels",
        action="append",
        default=[],
        metavar="[ITEM=]LOW,...,HIGH",
        help='a scale in rising order, such as "never,sometimes,often"; repeat it for several',
    )
    parser.add_argument(
        "--ignore", action="append", default=[], metavar="COLUMN", help="one that is not an item"
    )
    parser.add_argument(
        "--drop-incomplete", action="store_true", help="leave out respondents who lack an answer"
    )
    _add_table_options(parser)
    _add_fit_options(parser, "logistic, scaled by the items' ranges")


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the file starts with a header (default: detect)",
    )
    _add_cell_options(parser)


def _add_decimal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decimal", metavar="MARK", help='"." or ",", if a number such as 1,250 is unclear'
    )


def _add_cell_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1252 (default: Unicode)")
    codes = parser.add_mutually_exclusive_group()
    codes.add_argument(
        "--missing-code",
        action="append",
        dest="missing_codes",
        metavar="CODE",
        help="a value that stands for a missing one, such as -99; repeat it for several",
    )
    codes.add_argument(
        "--no-missing-codes",
        action="store_const",
        const=[],
        dest="missing_codes",
        help="every value is real, however like a code it looks",
    )


def _add_fit_options(
    parser: argparse.ArgumentParser, prior: str = "normal(0, 10) on the standardised model"
) -> None:
    parser.add_argument(
        "--prior",
        help='"normal(MEAN, SD)" or "uniform(LOW, HIGH)"; each may be a list, as in '
        f'"uniform([-5, -1], [0, 1])" (default: {prior})',
    )
    parser.add_argument("--seed", type=int, metavar="N", help="(default: 0)")
    parser.add_argument("--ess", type=float, metavar="N", help="effective draws (default: 4000)")
    parser.add_argument("--max-seconds", type=float, metavar="N", help="time budget (default: 600)")
    parser.add_argument("--method", default="auto", choices=["auto", "importance", "nuts", "mcmc"])
    parser.add_argument(
        "--route", metavar="NAME", help="to Z, for testing one against another (default: auto)"
    )
    parser.add_argument(
        "--max-memory-gb",
        type=float,
        metavar="N",
        help="for the samples that a device draws at once",
    )
    parser.add_argument("--check", action="store_true", help="show what was read, and stop")
    _add_run_options(parser)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: a folder in results/)")
    parser.add_argument("--overwrite", action="store_true", help="replace the run that is in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    hardware = parser.add_argument_group("hardware")
    hardware.add_argument(
        "--cpu-devices", type=int, metavar="N", help="(default: one for each core)"
    )
    hardware.add_argument(
        "--distributed", action="store_true", help="join the other hosts of a SLURM or MPI job"
    )
    hardware.add_argument("--coordinator", metavar="HOST:PORT", help="join other hosts by hand")
    hardware.add_argument("--num-processes", type=int, metavar="N")
    hardware.add_argument("--process-id", type=int, metavar="I")
