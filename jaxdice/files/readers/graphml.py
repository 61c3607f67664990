"""GraphML. NetworkX's reader loses defaults, invents nodes, and refuses an edge's own direction."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from jaxdice.core.errors import InputError, shown
from jaxdice.files.readers.graphs import Edge, Graph, Node, listing_of_graph, parse_xml, xml_value
from jaxdice.files.readers.request import Request
from jaxdice.files.readers.ties import Listing

MARK = re.compile(r"<(?:\w+:)?graphml[\s>]")
_NOT_READ = {
    ".//{*}graph": "a node or an edge holds a graph of its own. Ungroup the nodes",
    ".//{*}hyperedge": "it has hyperedges. Give each a node of its own, as in a two-mode network",
    ".//{*}locator": "a part of it is in another file. Put all of it in one",
}


class _Key(NamedTuple):
    name: str
    kind: str
    domain: str
    default: str | None


def read_graphml(text: str, request: Request) -> Listing:
    root = parse_xml(text)
    keys = {key.attrib["id"]: _key(key) for key in root.iterfind("{*}key")}
    graphs = root.findall("{*}graph")
    if not graphs:
        raise InputError("it holds no graph. Export it again.")
    names = [graph.get("id") or str(number) for number, graph in enumerate(graphs, 1)]
    if len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(graphs) + 1)]
    graph, request = request.choose("graphs", dict(zip(names, graphs, strict=True)))
    for pattern, problem in _NOT_READ.items():
        if graph.find(pattern) is not None:
            raise InputError(f"{problem}, and save it again.")
    is_directed = graph.get("edgedefault") == "directed"
    nodes = [
        Node(node.attrib["id"], _data(node, "node", keys)) for node in graph.iterfind("{*}node")
    ]
    edges = [
        Edge(
            edge.attrib["source"],
            edge.attrib["target"],
            edge.get("directed", str(is_directed)).lower() in ("true", "1"),
            _data(edge, "edge", keys),
        )
        for edge in graph.iterfind("{*}edge")
    ]
    return listing_of_graph(Graph(nodes, edges, is_directed), request)


def _key(key: Element) -> _Key:
    return _Key(
        key.get("attr.name") or key.attrib["id"],
        key.get("attr.type", "string"),
        key.get("for", "all"),
        key.findtext("{*}default"),
    )


def _data(element: Element, domain: str, keys: dict[str, _Key]) -> dict[str, Any]:
    data = {
        key.name: xml_value(key.default, key.kind)
        for key in keys.values()
        if key.default is not None and key.domain in (domain, "all")
    }
    for entry in element.iterfind("{*}data"):
        if entry.get("key") not in keys:
            raise InputError(f"the key {shown(entry.get('key'))} is not declared. Export it again.")
        key = keys[entry.attrib["key"]]
        if len(entry):
            data = _drawn_by_yed(entry) | data
        else:
            data[key.name] = xml_value(entry.text or "", key.kind)
    return data


def _drawn_by_yed(entry: Element) -> dict[str, str]:
    label = entry.findtext(".//{*}NodeLabel") or entry.findtext(".//{*}EdgeLabel") or ""
    shape = entry.find(".//{*}Shape")
    drawn = {"label": label.strip(), "shape_type": "" if shape is None else shape.get("type", "")}
    return {name: value for name, value in drawn.items() if value}
