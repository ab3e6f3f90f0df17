"""YAML whose plain values mean what they would in JSON. PyYAML's own rules make `0123` 83 and `no` false."""

import re
from pathlib import Path
from typing import Any

import yaml

from taupovm.errors import InputError

_TAG = "tag:yaml.org,2002:"
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(_TAG + kind, re.compile(f"(?:{pattern})$")) for kind, pattern in _PLAIN_VALUES.items()]
    }

    def compose_scalar_node(self, anchor: Any) -> yaml.ScalarNode:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        # YAML would read the cut `! veto` as `veto`.
        if event.tag and event.tag.startswith("!"):
            raise yaml.MarkedYAMLError(problem="a value starts with !", problem_mark=event.start_mark)
        return super().compose_scalar_node(anchor)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"]
        lines: dict[str, int] = {}
        for key in keys:
            line = key.start_mark.line + 1
            if key.value in lines:
                raise ValueError(
                    f"{key.value!r} is listed twice, in lines {lines[key.value]} and {line}. Remove one"
                )
            lines[key.value] = line
            key.tag = _TAG + "str"  # The dataset 4.260 keeps its name.
        return node


def parse_yaml(text: str, path: Path) -> Any:
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)(^|[:,-])[ \xa0]+", lambda match: match[0].replace("\xa0", " "), text)
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(
            f"{path} is not valid YAML: {problem}{place}. Indent with spaces, and put patterns and "
            "expressions in quotes."
        ) from None
    if len(documents) > 1:
        raise InputError(f"{path} holds {len(documents)} YAML documents. Remove the --- between them.")
    return documents[0] if documents else None
