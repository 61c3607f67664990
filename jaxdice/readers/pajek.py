"""Pajek files. A project may hold several networks, each with several relations, and partitions and
vectors that are attributes. NetworkX reads only the lines that describe vertices."""

import dataclasses
import re
from typing import Any

from jaxdice.core.errors import InputError, shown
from jaxdice.readers.graph_formats import node_attributes
from jaxdice.readers.tables import as_number
from jaxdice.readers.ties import Listing, Request, Tie, node_id, numbered, parsed, weighed

PAJEK = re.compile(r"^[ \t]*\*vertices\b", re.IGNORECASE | re.MULTILINE)
_TIE_SECTIONS = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_BLOCKS = ("network", "partition", "vector", "permutation", "cluster", "hierarchy")


@dataclasses.dataclass
class _Block:
    kind: str
    name: str
    size: int = 0
    first_mode: int = 0
    lines: list[str] = dataclasses.field(default_factory=list)  # one for each vertex
    # By relation: (tail, head, weight, section), with vertices numbered from 1.
    relations: dict[str, list[tuple]] = dataclasses.field(default_factory=dict)
    names: dict[str, str] = dataclasses.field(default_factory=dict)  # of numbered relations


def read_pajek(text: str, request: Request) -> Listing:
    return parsed("Pajek", request.path, lambda: _listing(_blocks(text), request))


def _blocks(text: str) -> list[_Block]:
    blocks, section, relation, row = [_Block("network", "")], "", "", 0
    for line in filter(None, map(str.strip, text.split("\n"))):
        block, words = blocks[-1], line.split()
        if line.startswith("*"):
            section, row = re.split(r"[\s:]", line[1:].lstrip())[0].lower(), 0
            if section in _BLOCKS or (section == "vertices" and block.size):
                is_named = section in _BLOCKS
                name = line.split(None, 1)[-1].strip('"') if is_named and len(words) > 1 else ""
                blocks.append(block := _Block(section if is_named else "network", name))
            if section == "vertices":
                block.size, block.first_mode = int(words[1]), int([*words, "0"][2])
                numbered(block.size)
            elif section in _TIE_SECTIONS:
                label = re.search(r':\s*(\d+)\s*"?([^"]*)', line)
                is_another_matrix = section == "matrix" and "" in block.relations
                relation = label[1] if label else str(len(block.relations) + 1) * is_another_matrix
                block.names |= {relation: label[2].strip()} if label and label[2].strip() else {}
            elif section not in _BLOCKS:
                raise InputError(
                    f"the section {shown(section)} is not read. Save the network alone."
                )
        elif line.startswith("%") or section in ("", *_BLOCKS):
            continue
        elif section == "vertices":
            block.lines.append(line)
        else:
            row += 1
            own = words.pop(0)[:-1] if words[0].endswith(":") else relation
            block.relations.setdefault(own, []).extend(_ties(section, words, row, block.first_mode))
    return [block for block in blocks if block.size]


def _ties(section: str, words: list[str], row: int, first_mode: int) -> list[tuple]:
    if section == "matrix":
        cells = enumerate(words, 1 + first_mode)
        return [(row, column, cell, section) for column, cell in cells if as_number(cell) != 0]
    if section.endswith("list"):
        return [(int(words[0]), int(other), 1, section[:-4]) for other in words[1:]]
    has_weight = len(words) > 2 and as_number(words[2]) is not None
    return [(int(words[0]), int(words[1]), words[2] if has_weight else 1, section)]


def _listing(blocks: list[_Block], request: Request) -> Listing:
    networks, options = [block for block in blocks if block.kind == "network"], {}
    for number, block in enumerate(networks, 1):
        relations = {key: ties for key, ties in block.relations.items() if ties or key} or {"": []}
        for key, listed in relations.items():
            parts = [block.name or str(number)] * (len(networks) > 1)
            parts += [block.names.get(key, key) or "unnamed"] * (len(relations) > 1)
            name = "/".join(parts)
            options[f"{name} ({number})" if name in options else name] = (block, listed)
    block, listed = request.choose("networks or relations", options)
    labels, attributes = _vertices(block)
    for other in blocks:
        if other.kind in ("partition", "vector") and other.size == block.size:
            values = [as_number(cell) for line in other.lines for cell in line.split()]
            name = re.sub(r"\.(clu|vec)$", "", other.name) or other.kind
            attributes |= {name: values} if len(values) == block.size else {}
    for end in (end for tie in listed for end in tie[:2] if not 1 <= end <= block.size):
        raise InputError(f"a tie names the unknown vertex {end}, of {block.size}. Correct it.")
    has_arcs = any(section != "edges" for *_, section in listed) and not block.first_mode
    ties: list[Tie] = []
    for tail, head, weight, section in listed:
        ends = labels[tail - 1], labels[head - 1]
        place = f"{request.path}, tie {shown(ends[0])} to {shown(ends[1])}"
        ties += weighed(*ends, place, weight)
        if has_arcs and section == "edges":
            ties += weighed(*ends[::-1], place, weight)
    directed, notes = request.direction_of_arcs(ties) if has_arcs else request.direction(False)
    if not directed and has_arcs:
        ties = [tie for tie in ties if tie.tail <= tie.head]
        notes = notes if any(section == "arcs" for *_, section in listed) else []
    second = frozenset(labels[block.first_mode :]) if block.first_mode else None
    return Listing(ties, directed, labels, attributes, notes, second)


def _vertices(block: _Block) -> tuple[list[str], dict[str, Any]]:
    import networkx as nx

    lines = {line.split()[0]: line for line in reversed(block.lines) if len(line.split()) > 1}
    described = [lines.get(number, f"{number} {number}") for number in numbered(block.size)]
    # Only double quotes group words in Pajek, but NetworkX reads lines as a shell does.
    described = [re.sub(r'"[^"]*"|(\')', lambda m: "\\'" if m[1] else m[0], x) for x in described]
    graph = nx.parse_pajek([f"*vertices {block.size}", *described])
    if len(graph) != block.size:
        raise InputError("two vertices have the same label. Rename one.")
    return [node_id(label) for label in graph], node_attributes(graph)
