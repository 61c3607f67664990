"""The objects in R's own files, as plain values. Nothing is evaluated, and code is left out."""

import functools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.readers.decoding import PathLike

MARK = re.compile(
    rb"(?P<workspace>RD[XAB][23]\r?\n)|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\s"
)
_LATIN_1 = 4  # among the flags of a string
_DEEPEST = 12  # of lists within lists
# Classes that are not read, each with a way out.
_FOREIGN = {
    "igraph": "write_graph(g, file, format = 'graphml')",
    "networkDynamic": "a list of networks, one for each wave, from network.collapse",
    "combined_networks": "the list of its networks",
    "dgCMatrix": "as.matrix",
    "ngCMatrix": "as.matrix",
    "dsCMatrix": "as.matrix",
}


class RValue(NamedTuple):
    values: list  # of a vector, with `None` for NA; or the members of a list
    attributes: dict[str, "RValue"]

    def about(self, name: str) -> list:
        """The values of an attribute, if it has that one."""
        return self.attributes[name].values if name in self.attributes else []

    @property
    def is_list(self) -> bool:
        return bool(self.values) and isinstance(self.values[0], RValue)

    @property
    def is_network(self) -> bool:
        return "network" in self.about("class")

    @property
    def is_table(self) -> bool:
        is_matrix = len(self.about("dim")) == 2 and not self.is_list
        return is_matrix or "data.frame" in self.about("class")

    @property
    def is_square(self) -> bool:
        """And a matrix of numbers."""
        shape = self.about("dim")
        is_text = any(isinstance(value, str) for value in self.values)
        return self.is_table and len(set(shape)) == 1 and not is_text

    def by_name(self) -> dict[str, "RValue"]:
        """The members of a list. They are numbered, unless each has a name of its own."""
        names = self.about("names")
        if len(set(filter(None, names))) < len(self.values):
            names = [str(number + 1) for number in range(len(self.values))]
        return dict(zip(names, self.values, strict=True)) if self.is_list else {}

    def labels(self, axis: int) -> list[str] | None:
        """Along an axis of a matrix."""
        names = self.about("dimnames")
        return list(map(str, names[axis].values)) if names and names[axis].values else None

    def as_matrix(self) -> np.ndarray:
        return np.array(self.values, float).reshape(self.about("dim"), order="F")

    def members(self) -> dict[str, "RValue"]:
        """The networks and tables in a plain list, or the layers of an array."""
        shape = self.about("dim")
        if len(shape) == 3 and not self.is_list:
            size = shape[0] * shape[1]
            own = self.attributes | {"dim": RValue(shape[:2], {})}
            names = self.labels(2) or [str(number + 1) for number in range(shape[2])]
            layers = (self.values[k * size : (k + 1) * size] for k in range(shape[2]))
            return {name: RValue(x, own) for name, x in zip(names, layers, strict=True)}
        if self.is_network or self.is_table or set(self.about("class")) - {"list", "network.list"}:
            return {}
        return _usable(self.by_name())

    def as_rows(self) -> list[list]:
        """Of a data frame, a matrix or a vector, as R's write.csv would have them."""
        if "data.frame" in self.about("class"):
            top = self.about("names")
            side = [name for name in self.about("row.names") if isinstance(name, str)]
            columns = [column.values for column in self.values if not column.is_list]
            if len(columns) < len(top) or len(set(map(len, columns))) > 1:
                raise InputError("A column of the data frame is a list or a matrix. Remove it.")
        else:
            height = (self.about("dim") or [len(self.values)])[0] or 1
            top = self.labels(1) or []
            side = self.labels(0) or []
            columns = [self.values[k : k + height] for k in range(0, len(self.values), height)]
        body = zip(*([side] if side else []), *columns, strict=True)
        rows = [["NA" if cell is None else cell for cell in row] for row in body]
        return [[""] * bool(side) + top, *rows] if top else rows


_NULL = RValue([], {})


def read_objects(data: bytes, path: PathLike) -> dict[str, RValue]:
    """The networks, tables and lists of those, by name. The object of an .rds file has none."""
    is_workspace = (mark := MARK.match(data)) is not None and mark["workspace"]
    try:
        parsed = _parse(data, ".rda" if is_workspace else ".rds")
        decoder = _Decoder(parsed.extra.encoding)
        top = parsed.object
        objects = dict(decoder.pairs(top, 0)) if is_workspace else {"": decoder.value(top, 0)}
        usable = _usable(objects)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(
            f"{path} cannot be read as R's data: {shown(error, 200)}. In R, save only the object "
            "that is needed, with saveRDS."
        ) from None
    vectors = {name: x for name, x in objects.items() if x.values and not x.is_list}
    if usable or vectors:
        return usable or vectors
    for value in objects.values():
        require_known_class(value, path)
    raise InputError(f"{path} holds no network, matrix or data frame. Save one with saveRDS.")


def require_known_class(value: RValue, path: PathLike) -> None:
    for name in (name for name in value.about("class") if name in _FOREIGN):
        raise InputError(
            f"{path} holds an object of the class {name}, which is not read. In R, save it as "
            f"{_FOREIGN[name]}."
        )


def _usable(objects: dict[str, RValue]) -> dict[str, RValue]:
    return {name: x for name, x in objects.items() if x.is_network or x.is_table or x.members()}


def _parse(data: bytes, extension: str) -> Any:
    from rdata import parser

    known = parser.DEFAULT_ALTREP_MAP
    ranges = {name: functools.partial(_range, own) for name, own in known.items() if b"seq" in name}
    expanders: dict = {**known, **ranges, b"wrap_list": known[b"wrap_real"]}
    with warnings.catch_warnings(action="ignore"):
        return parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)


def _range(expand: Callable, state: Any) -> tuple[Any, np.ndarray]:
    """R stores 1:n as three numbers, whatever n is. rdata 1.1 cuts a falling range short."""
    count, start, step = state.value
    limits.check_limit("Values in a range", int(count), limits.TABLE_CELLS, "Leave it out.")
    info, values = expand(state)
    return info, (start + step * np.arange(int(count))).astype(values.dtype)


class _Decoder(NamedTuple):
    encoding: str | None  # of the R that wrote the file

    def value(self, node: Any, depth: int) -> RValue:
        kind = node.info.type.name
        if depth > _DEEPEST or kind not in ("VEC", "STR", "LGL", "INT", "REAL", "S4"):
            return _NULL
        attributes = dict(self.pairs(node.attributes, depth + 1))
        values: list = []
        if kind == "VEC":
            values = [self.value(member, depth + 1) for member in node.value]
        elif kind == "STR":
            values = list(map(self.text, node.value))
        elif kind != "S4":
            limits.check_limit(
                "Values in a vector", len(node.value), limits.TABLE_CELLS, "Cut it down."
            )
            values = [None if x is None or math.isnan(x) else x for x in node.value.tolist()]
        if kind == "INT" and "levels" in attributes:
            values = [None if x is None else attributes["levels"].values[x - 1] for x in values]
        return RValue(values, attributes)

    def pairs(self, node: Any, depth: int) -> Iterator[tuple[str, RValue]]:
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield str(self.text(symbol.value)), self.value(node.value[0], depth)
            node = node.value[1]

    def text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if not node.info.gp & _LATIN_1:
            for encoding in ("utf-8", self.encoding or "utf-8"):
                try:
                    return node.value.decode(encoding)
                except (UnicodeError, LookupError):
                    continue
        return node.value.decode("cp1252", "replace")
