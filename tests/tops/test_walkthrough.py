import re
import shlex

from whole_runs import ROOT

from taupovm import Result
from taupovm.cli import main


def test_the_walkthrough_runs_on_fewer_events(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "tops.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tops.json").write_text(re.search(r"```json\n(.*?)```", page, re.S)[1])
    for line in re.findall(r"^taupovm ((?:generate|unfold|closure) .*)", page, re.M):
        # Drawing is slow, and the figures have tests of their own.
        quick = line.replace("1e5", "1e4").replace("4e5", "2e4").replace("--prediction sm", "--no-plots")
        assert main(shlex.split(quick)) == 0
    assert float(re.search(r"Unfolded: .*\(p = (.*?)\)", capsys.readouterr().out)[1]) > 0.01
    corrected, narrow = Result.load("tops"), Result.load("narrow")
    assert corrected.windows == {"true_rapidity": (0, 1.5)}
    assert [region.ranges["mass"][1] for region in narrow.regions] == [380, 400, 13000]
    assert not corrected.failed_checks + narrow.failed_checks
