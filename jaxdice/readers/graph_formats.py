"""GraphML, GEXF and GML, through NetworkX. What it would drop or merge is settled first."""

import io
import re
import warnings
from typing import Any
from xml.etree import ElementTree

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import check_nodes
from jaxdice.readers.tables import is_missing
from jaxdice.readers.ties import EVERY_RELATION, Listing, Request, node_id, parsed, weighed

GRAPHML = re.compile(r"<graphml[\s>]")
GEXF = re.compile(r"<gexf[\s>]")
GML = re.compile(r"(?:^|\s)graph\s*\[")
_RELATION_NAMES = ("relation", "relationship", "type", "kind", "layer")


def read_graphml(text: str, request: Request) -> Listing:
    def parse() -> Any:
        import networkx as nx

        root = _xml(text)
        graphs = root.findall("{*}graph")
        named = {graph.get("id") or str(k): graph for k, graph in enumerate(graphs, 1)}
        options = (
            named if len(named) == len(graphs) else {str(k): g for k, g in enumerate(graphs, 1)}
        )
        chosen = request.choose("graphs", options)
        if chosen.find(".//{*}graph") is not None:
            raise InputError(
                "a node holds a graph of its own. Ungroup the nodes, and save it again."
            )
        for other in (graph for graph in graphs if graph is not chosen):
            root.remove(other)
        return nx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)

    return _read("GraphML", parse, request)


def read_gexf(text: str, request: Request) -> Listing:
    def parse() -> Any:
        import networkx as nx

        root = _xml(text)
        if any(
            "start" in part.attrib or "end" in part.attrib
            for part in root.iterfind(".//{*}graph//*")
        ):
            raise InputError("its ties or nodes change over time. Export one moment of it.")
        if root.find(".//{*}node//{*}node") is not None:
            raise InputError("a node holds nodes of its own. Ungroup them, and save it again.")
        return nx.read_gexf(io.BytesIO(ElementTree.tostring(root)))

    return _read("GEXF", parse, request)


def read_gml(text: str, request: Request) -> Listing:
    def parse() -> Any:
        import networkx as nx

        check_nodes(len(re.findall(r"\bnode\s*\[", text)))
        source = text.encode("ascii", "xmlcharrefreplace").decode()
        # NetworkX takes no key that starts with an underscore, which other programs write.
        source = re.sub(r'("[^"]*")|(?<![\w.])_+(?=[A-Za-z])', lambda match: match[1] or "", source)
        if not re.search(r"\bmultigraph\s", source):  # so that a tie listed twice is no error
            source = GML.sub(r"\g<0> multigraph 1 ", source, count=1)
        return nx.parse_gml(source, label=None)

    return _read("GML", parse, request)


def _xml(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise InputError(
            "XML entities are not read, since they can expand without end. Remove them."
        )
    check_nodes(text.count("<node "))
    # The text is decoded, whatever its first line declares.
    return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))


def _read(kind: str, parse: Any, request: Request) -> Listing:
    with warnings.catch_warnings(action="ignore"):
        graph = parsed(kind, request.path, parse)
    check_nodes(len(graph))
    labels, ties = _labels(graph), []
    defaults = graph.graph.get("edge_default", {})
    defaults = defaults if isinstance(defaults, dict) else {}
    edges = [(tail, head, defaults | data) for tail, head, data in graph.edges(data=True)]
    for tail, head, data in _of_one_relation(edges, request):
        place = f"{request.path}, tie {shown(labels[tail])} to {shown(labels[head])}"
        weight = data.get("weight", data.get("Weight", data.get("value", 1)))
        ties += weighed(labels[tail], labels[head], place, weight)
    directed, notes = (
        request.direction_of_arcs(ties) if graph.is_directed() else request.direction(False)
    )
    return Listing(ties, directed, list(labels.values()), node_attributes(graph), notes)


def _of_one_relation(edges: list[tuple], request: Request) -> list[tuple]:
    for name in dict.fromkeys(name for *_, data in edges for name in data):
        values = [str(data.get(name, "")) for *_, data in edges]
        is_relation = str(name).lower() in _RELATION_NAMES and len(set(values)) > 1
        if is_relation and request.relation != EVERY_RELATION:
            what = f'relations, which relation="{EVERY_RELATION}" would merge'
            chosen = request.choose(what, {value: value for value in values})
            return [edge for edge, value in zip(edges, values, strict=True) if value == chosen]
    return edges


def node_attributes(graph: Any) -> dict[str, list]:
    defaults = graph.graph.get("node_default", {})
    defaults = defaults if isinstance(defaults, dict) else {}
    names = dict.fromkeys([*defaults, *(name for node in graph for name in graph.nodes[node])])
    return {
        str(name): [_scalar(graph.nodes[node].get(name, defaults.get(name))) for node in graph]
        for name in names
    }


def _labels(graph: Any) -> dict[Any, str]:
    for name in ("name", "label", "vertex.names"):
        labels = {node: node_id(graph.nodes[node].get(name, "")) for node in graph}
        if len(set(labels.values()) - {""}) == len(graph):
            return labels
    return {node: str(node) for node in graph}


def _scalar(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    return None if is_missing(str(value).strip()) else str(value)
