import re
import shlex

from whole_runs import ROOT

from taupovm import Result
from taupovm.cli import main


def test_the_example_of_the_fixed_point_runs_on_fewer_events(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "tops.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^taupovm ((?:generate|unfold) .*)", page, re.M):
        # Drawing is slow, and the figures have tests of their own.
        assert main(shlex.split(line.replace("1e5", "1e4").replace("--prediction sm", "--no-plots"))) == 0
    narrow = Result.load("narrow")
    assert [region.ranges["mass"][1] for region in narrow.regions] == [380, 400, 13000]
    assert not narrow.failed_checks
