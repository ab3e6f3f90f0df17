"""The promises of the project as a whole."""

import re
import shlex
import subprocess
import sys

import pytest
from whole_runs import ROOT

import taupovm
import taupovm.plugin
import taupovm.validation
from taupovm.cli import main

README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_public_api_is_what_the_docs_list():
    documented = set(
        re.findall(r"^\| `(\w+)", (ROOT / "docs" / "python.md").read_text(encoding="utf-8"), re.M)
    )
    for package in taupovm, taupovm.validation, taupovm.plugin:
        assert all(hasattr(package, name) for name in package.__all__)
        assert set(package.__all__) - {"__version__"} <= documented
    assert set(taupovm.__all__) == {
        *("unfold", "find_folds", "find_null", "entanglement_bounds", "TomographyProcessor", "Execution"),
        *("State", "Estimate", "Result", "TaupovmError", "InputError", "ExecutionError", "__version__"),
    }


def test_the_unfolding_never_imports_theory_or_simulation(tmp_path):
    script = (
        "import re, sys; from taupovm.cli import main; "
        "assert main(['unfold', 'datasets.json', '--bins', '4', '--no-plots', '--out', sys.argv[1]]) == 0; "
        "assert not [name for name in sys.modules if re.match(r'taupovm.(validation|.*[.]models[.])', name)]"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT, check=False).returncode == 0


def test_the_readme_runs(tmp_path, monkeypatch, capsys):
    for name in "datasets.json", "examples":
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    job, tests = re.findall(r"^python3 -m venv .*", README, re.M)
    assert tests in (ROOT / ".ci" / "run").read_text()
    assert main(shlex.split(job.split(".venv/bin/taupovm ")[1])) == 0
    assert "results/plots/state.png" in capsys.readouterr().out
    assert (tmp_path / "results" / "plots" / "state.png").exists()
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", README, re.S)), namespace)
    assert namespace["result"].converged


def test_the_links_of_the_docs_lead_somewhere():
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_examples_of_the_python_page_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    page, namespace = (ROOT / "docs" / "python.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), namespace)
    result = namespace["result"]
    assert result.histograms["pt"].sum(flow=True).value == pytest.approx(result.events["used"])
    assert namespace["observables"][:, "R"].sum() == pytest.approx(40_000)
