"""What the JSON record of a saved file may hold, as a JSON Schema (https://json-schema.org).

A record is checked against it before any field is used. A key that is not listed here is refused,
so a feature that saves a new key adds it here, as optional: older files do not have it.
`layout.py` does the same for the arrays.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, get_args

import fastjsonschema

from bayescount import limits
from bayescount.bayes.priors.defaults import Scheme
from bayescount.families import RATES
from bayescount.mle.covariance import DESCRIPTIONS
from bayescount.spatial.places import DISTANCES, KERNELS

Schema = dict[str, Any]


def _fields(required: Schema, optional: Schema | None = None) -> Schema:
    """An object with these keys, and no others."""
    keys = {"properties": required | (optional or {}), "required": list(required)}
    return {"type": "object", "additionalProperties": False} | keys


def _list(item: Schema, least: int = 0, most: int | None = None) -> Schema:
    longest = {} if most is None else {"maxItems": most}
    return {"type": "array", "items": item, "minItems": least} | longest


def _tuple(*items: Schema) -> Schema:
    return {"type": "array", "items": list(items), "minItems": len(items), "maxItems": len(items)}


def _mapping(value: Schema) -> Schema:
    """An object with any keys."""
    return {"type": "object", "additionalProperties": value}


def _either(*schemas: Schema) -> Schema:
    """Any one of some schemas whose types differ."""
    merged: Schema = {}
    for schema in schemas:
        merged |= schema
    return merged | {"type": [schema["type"] for schema in schemas]}


def _choice(names: Iterable[str]) -> Schema:
    return {"type": "string", "enum": list(names)}


def _text_like(pattern: str) -> Schema:
    return {"type": "string", "maxLength": 1000, "pattern": f"^({pattern})$"}


def _whole(least: int, most: int = 2**53) -> Schema:
    return {"type": "integer", "minimum": least, "maximum": most}


NULL: Schema = {"type": "null"}
TEXT: Schema = {"type": "string"}
FLAG: Schema = {"type": "boolean"}
#: Any number, including Infinity and NaN, which Python's JSON has too.
NUMBER: Schema = {"type": "number"}
#: NaN passes any "minimum" or "maximum", so "not at most 0" is used, which refuses NaN too.
POSITIVE = NUMBER | {"not": {"maximum": 0}, "maximum": 1e308}
TEXTS = _list(TEXT)

# The table: see table_codec.py.
_DAY = r"-?\d{1,12}-\d\d-\d\d"
_TIME = _text_like(_DAY + r"[T ]\d\d:\d\d:\d\d(\.\d{1,9})?([+-][\d:.]{5,15})?")
_LABEL = {"$ref": "#/definitions/label"}
_TAGS = {
    "timestamp": _tuple(_TIME, _either(_text_like(r"[\w/+-]+"), NULL)),
    "date": _text_like(_DAY),
    "timedelta": _text_like(r"P-?\d{1,15}DT\d+H\d+M[\d.]+S"),
    "period": _tuple(_TIME, _text_like(r"([1-9]\d{0,17})?[A-Za-z]{1,3}(-[A-Z]{3})?")),
    "interval": _tuple(_LABEL, _LABEL, _choice(["left", "right", "both", "neither"])),
    "tuple": _list(_LABEL),
    "decimal": _text_like(r"-?([\d.]+(E[+-]\d{1,3})?|Infinity|NaN)"),
}
_TAGGED = {"type": "object", "properties": _TAGS, "additionalProperties": False}
#: A plain value, or an object with one of the tags.
LABEL = _either(TEXT, NUMBER, FLAG, NULL, _TAGGED | {"minProperties": 1, "maxProperties": 1})
_STORAGE = {"values": _list(_LABEL), "ordered": FLAG, "unit": _choice(["D", "s", "ms", "us", "ns"])}
TABLE = _fields(
    {
        "column": _list(_fields({"name": TEXT}, _STORAGE), least=1),
        "index": _list(_fields({"name": _LABEL}, _STORAGE), least=1),
    }
)

# The model: see design/specification.py.
_EXPRESSION = _either(TEXT, NULL)
_SCALING = _either(TEXT, NULL, _list(_EXPRESSION, most=limits.RESPONSES), _mapping(_EXPRESSION))
_TRUNCATION_POINT = _either(_whole(0), NULL)
ADJACENCY_GRAPH = _fields(
    {
        "areas": _list(_either(TEXT, NUMBER, FLAG)),
        "first": _list(_whole(0)),
        "second": _list(_whole(0)),
    },
)
MODEL = _fields(
    {
        "formula": _list(TEXT, least=1),
        "family": TEXT | {"maxLength": 1000},
        "exposure": _SCALING,
        "offset": _SCALING,
        "weights": _EXPRESSION,
        "rates": _choice(RATES),
        "missing": _choice(["raise", "drop"]),
    },
    optional={
        "dot": _either(TEXTS, NULL),
        "legacy_terms": FLAG,
        "raw_effects": FLAG,
        "truncated": _either(_tuple(_TRUNCATION_POINT, _TRUNCATION_POINT), NULL),
        "censored": _EXPRESSION,
        "neighbours": _either(_mapping(ADJACENCY_GRAPH), NULL),
        "time": _either(TEXT, NULL),
        "series": _either(TEXT, NULL),
    },
)

# The priors: see prior_codec.py.
PRIOR = _fields(
    {
        "name": TEXT,
        "arguments": _list(NUMBER, most=20),
        "lower": NUMBER,
        "upper": NUMBER,
        "source": NULL,
        "rebuildable": FLAG,
    }
)
PRIORS_BY_FORMAT = {
    1: _mapping(PRIOR),
    2: _fields(
        {
            "defaults": _choice(get_args(Scheme)),
            "custom": _mapping(PRIOR),
            "coordinates": _either(_list(PRIOR), NULL),
        }
    ),
}

# The fit of a Dask table: see partition_codec.py, and partitions/facts.py.
_MOST_KNOTS = 2 * limits.FUNCTION_COLUMNS
_NUMBERS = _list(_either(NUMBER, _list(NUMBER, most=_MOST_KNOTS)), most=_MOST_KNOTS)
_STATE = _mapping(_either(NUMBER, FLAG, NULL, _NUMBERS)) | {"properties": {"time": _TIME}}
_BY_RESPONSE = _list(NUMBER, least=1, most=limits.RESPONSES)
PARTITIONED = _fields(
    {
        "facts": _mapping(_either(NUMBER, _NUMBERS, _STATE)),
        "totals": _fields(
            dict.fromkeys(["rows", "weight"], POSITIVE)
            | dict.fromkeys(["censored", "noise"], NUMBER)
            | dict.fromkeys(["counts", "squares", "positive"], _BY_RESPONSE)
            | dict.fromkeys(["offsets", "log_exposure"], _BY_RESPONSE)
        ),
        "sums": TEXTS,
    }
)

# What each kind of result adds: its required keys, and its optional ones.
_SEARCH = {
    "method": TEXT,
    "llf": NUMBER,
    "failure": TEXT,
    "findings": _fields(dict.fromkeys(["boundary", "unbounded", "notes", "alarms"], TEXTS)),
}
_MLE = _SEARCH | {"cov_type": _choice(DESCRIPTIONS)}
_LOCAL = {
    "kernel": _choice(KERNELS),
    "adaptive": FLAG,
    "bandwidth": POSITIVE,
    "distance": _choice(DISTANCES),
    "names": _tuple(TEXT, TEXT),
    "notes": TEXTS,
}
_NODES = {"nodes": _whole(1, limits.NODES)}
#: The attributes of `idata`, by group and name. They are the user's, so any JSON value will do.
_ATTRIBUTES = {"attributes": _mapping(_mapping({}))}
KINDS: dict[str, tuple[Schema, Schema]] = {
    "mle": (_MLE, _NODES | {"clusters": _either(_whole(2), NULL)}),
    "map": (_SEARCH, _NODES),
    "local": (_MLE | {"local": _fields(_LOCAL)}, _NODES),
    "posterior": ({"notes": TEXTS}, _ATTRIBUTES),
    "prior": ({"notes": TEXTS}, _ATTRIBUTES),
}


def record_schema(version: int, kind: str) -> Schema:
    """The schema of one kind of result, in one version of the format."""
    required, optional = KINDS[kind]
    common = {
        "model": MODEL,
        "labels": _list(TEXT, least=1),
        "row_notes": TEXTS,
        "table": TABLE,
        "priors": PRIORS_BY_FORMAT[version],
    }
    # In draft 4, unlike later ones, 1.0 is not an integer, just as it is no index in Python.
    header = {"$schema": "http://json-schema.org/draft-04/schema", "definitions": {"label": LABEL}}
    return header | _fields(common | required, optional | {"partitioned": PARTITIONED})


@cache
def _validator(version: int, kind: str) -> Callable[..., Any]:
    return fastjsonschema.compile(record_schema(version, kind))


class Malformed(ValueError):
    """A part of a saved file is not as the format says. The message names the part."""


def require(condition: object, fault: str) -> None:
    """Refuse a saved file unless a condition holds."""
    if not condition:
        raise Malformed(fault)


def _require_consistent(record: dict[str, Any]) -> None:
    """Check the rules that tie one field to another, which a JSON Schema cannot state."""
    names = [column["name"] for column in record["table"]["column"]]
    require(len(set(names)) == len(names), "two columns of its table have the same name")
    for saved in (record["model"].get("neighbours") or {}).values():
        first, second, areas = saved["first"], saved["second"], saved["areas"]
        lengths = {len(first), len(second)}
        require(len(lengths) == 1, "the lists of a map's pairs differ in length")
        require(len(set(areas)) == len(areas), "a map lists an area twice")
        is_pair = (a != b and max(a, b) < len(areas) for a, b in zip(first, second, strict=True))
        require(all(is_pair), "a map has a pair that is not two of its areas")
    if findings := record.get("findings"):
        named = {*findings["boundary"], *findings["unbounded"]}
        require(named <= set(record["labels"]), "its findings name an unknown parameter")


def require_valid(record: Any, version: int, kind: str) -> None:
    """Raise `Malformed` unless a record is as the format says."""
    try:
        _validator(version, kind)(record)
    except fastjsonschema.JsonSchemaValueException as error:
        raise Malformed("record" + error.message.removeprefix("data")[:300]) from None
    _require_consistent(record)
