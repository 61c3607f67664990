"""GraphML, GML and Pajek, through NetworkX."""

import re
import warnings
from typing import Any

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import check_nodes
from jaxdice.readers.decoding import PathLike
from jaxdice.readers.tables import as_number
from jaxdice.readers.ties import Listing, Tie, is_tie, node_id

_SIGNATURES = {
    "graphml": re.compile(r"<graphml[\s>]"),
    "gml": re.compile(r"(?:^|\s)graph\s*\["),
    "pajek": re.compile(r"^[ \t]*\*vertices\b", re.IGNORECASE | re.MULTILINE),
}


def detect(text: str) -> str | None:
    return next((name for name, mark in _SIGNATURES.items() if mark.search(text[:20_000])), None)


def read_graph(text: str, kind: str, path: PathLike, *, directed: bool) -> Listing:
    """The file states its own direction."""
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = {"graphml": _graphml, "gml": _gml, "pajek": _pajek}[kind](text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the parsers fail on bad input with almost any exception
        raise InputError(
            f"{path} is not valid {kind}: {shown(error, 200)}. Export it again, or as an edge list."
        ) from None
    check_nodes(len(graph))
    if directed and not graph.is_directed():
        raise InputError(f"{path} declares an undirected network. Leave out directed=True.")
    labels = _labels(graph)
    ties = []
    for tail, head, data in graph.edges(data=True):
        place = f"{path}, tie {shown(labels[tail])} to {shown(labels[head])}"
        weight = data.get("weight", data.get("Weight", data.get("value", 1)))
        if is_tie(as_number(str(weight)), place, weight):
            ties.append(Tie(labels[tail], labels[head], place))
    notes = []
    pairs = {tie[:2] for tie in ties}
    if graph.is_directed() and not directed:
        directed = any((head, tail) not in pairs for tail, head in pairs)
        notes += [f"{path} declares a directed network, and is read as one."] * directed
    defaults = graph.graph.get("node_default", {}) if kind == "graphml" else {}
    names = dict.fromkeys([*defaults, *(name for node in graph for name in graph.nodes[node])])
    attributes = {
        str(name): [_scalar(graph.nodes[node].get(name, defaults.get(name))) for node in graph]
        for name in names
    }
    return Listing(ties, directed, list(labels.values()), attributes, notes)


def _labels(graph: Any) -> dict[Any, str]:
    for name in ("name", "label", "vertex.names"):
        labels = {node: node_id(graph.nodes[node].get(name, "")) for node in graph}
        if len(set(labels.values()) - {""}) == len(graph):
            return labels
    return {node: str(node) for node in graph}


def _scalar(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float) else str(value)


def _graphml(text: str) -> Any:
    import networkx as nx

    if "<!ENTITY" in text:
        raise InputError(
            "XML entities are not read, since they can expand without end. Remove them."
        )
    check_nodes(text.count("<node "))
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)  # the text is decoded, whatever this declares
    return nx.parse_graphml(body, force_multigraph=True)


def _gml(text: str) -> Any:
    import networkx as nx

    check_nodes(len(re.findall(r"\bnode\s*\[", text)))
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    if not re.search(r"\bmultigraph\s", text):  # so that a tie listed twice is no parse error
        text = _SIGNATURES["gml"].sub(r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml(text, label=None)


def _pajek(text: str) -> Any:
    """NetworkX reads one section of ties, after a line for every vertex. Bring the file to that."""
    import networkx as nx

    size, section = 0, ""
    vertices: dict[int, str] = {}
    ties: dict[str, list[list[str]]] = {"edges": [], "arcs": []}
    matrix_row = 0
    for line in filter(None, map(str.strip, text.split("\n"))):
        words = line.split()
        if line.startswith("*"):
            section = words[0][1:].lower()
            if section == "vertices" and not size:
                check_nodes(size := int(words[1]))
        elif line.startswith("%") or section in ("", "network"):
            continue
        elif section == "vertices":
            vertices.setdefault(int(words[0]), line if len(words) > 1 else f"{line} {line}")
        elif section in ties:
            ties[section].append([words[0], words[1], words[2] if _has_weight(words) else "1"])
        elif section in ("edgeslist", "arcslist"):
            ties[section[:-4]] += [[words[0], other, "1"] for other in words[1:]]
        elif section == "matrix":
            matrix_row += 1
            ties["arcs"] += [
                [str(matrix_row), str(k), w] for k, w in enumerate(words, 1) if float(w)
            ]
        else:
            raise InputError(f"the section {shown(section)} is not read. Save the network alone.")
    listed = ties["edges"] + ties["arcs"]
    for end in (end for tie in listed for end in tie[:2] if not 1 <= int(end) <= size):
        raise InputError(f"a tie names the unknown vertex {end}, of {size}. Correct it.")
    if ties["arcs"]:
        listed += [[head, tail, weight] for tail, head, weight in ties["edges"]]
    lines = [f"*vertices {size}", *(vertices.get(k, f"{k} {k}") for k in range(1, size + 1))]
    graph = nx.parse_pajek([*lines, "*arcs" if ties["arcs"] else "*edges", *map(" ".join, listed)])
    if len(graph) != size:
        raise InputError("two vertices have the same label. Rename one.")
    return graph


def _has_weight(words: list[str]) -> bool:
    return len(words) > 2 and as_number(words[2]) is not None
