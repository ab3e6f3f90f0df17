"""A first analysis: tau+ tau- -> pi+ pi- from ntuples with the default branch names.

    python processors/pions.py [DATASETS.json]

unfolds the events of the repository's datasets.json, or of yours. To start an analysis of your own, copy
this file, then add metadata to `defaults`, such as a selection.
The command line takes it too:

    taupovm unfold datasets.json --processor processors/pions.py --out results
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import taupovm


class Pions(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "events"
    defaults: ClassVar[Mapping[str, Any]] = {"channel": "pi-pi"}


if __name__ == "__main__":
    datasets = sys.argv[1:] or Path(__file__).resolve().parents[1] / "datasets.json"
    print(taupovm.unfold(datasets, processor=Pions(), bins=10))
