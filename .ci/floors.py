"""Print pip constraints that hold each requirement in pyproject.toml at its lowest version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + [
    each for name in extras.keys() - {"dev", "docs"} for each in extras[name]
]:
    if requirement.startswith(f"{project['name']}["):
        continue
    floor = re.match(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\w.]+)", requirement)
    if floor is None:
        raise SystemExit(
            f"pyproject.toml gives {requirement!r} no lowest version. Write it as name>=version."
        )
    print(f"{floor[1]}=={floor[2]}")
