"""The promises of the project as a whole."""

import re
import shlex
import subprocess
import sys

import pytest
import references
from whole_runs import ROOT

import taupovm
import taupovm.plugin
import taupovm.validation
from taupovm.cli import main

README = (ROOT / "README.md").read_text(encoding="utf-8")


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", references.MAKERS)
def test_the_references_are_up_to_date(name):
    assert page(f"reference/{name}.md") == references.page(name), "Run python docs/tools/references.py"


def test_the_public_api_is_what_the_docs_list():
    documented = set(re.findall(r"^### (\w+)", page("reference/api.md"), re.M))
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


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    for name in "datasets.json", "examples":
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("beside_the_examples")
def test_the_readme_runs(tmp_path, capsys):
    job, tests = re.findall(r"^python3 -m venv .*", README, re.M)
    assert tests in (ROOT / ".ci" / "run").read_text()
    assert main(shlex.split(job.split(".venv/bin/taupovm ")[1])) == 0
    assert "results/plots/state.png" in capsys.readouterr().out
    assert (tmp_path / "results" / "plots" / "state.png").exists()
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", README, re.S)), namespace)
    assert namespace["result"].converged


def test_the_examples_of_the_python_page_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page("python.md"), re.S)), namespace)
    result = namespace["result"]
    assert result.histograms["pt"].sum(flow=True).value == pytest.approx(result.events["used"])
    assert namespace["observables"][:, "R"].sum() == pytest.approx(40_000)


@pytest.mark.usefixtures("beside_the_examples")
def test_the_outputs_page_shows_what_its_command_prints(capsys):
    command = re.search(r"^taupovm (unfold .*)", page("outputs.md"), re.M)[1]
    # Drawing is slow, and the README's job does it.
    assert main([*shlex.split(command), "--no-plots"]) == 0
    shown = "".join(re.findall(r"```text\n(.*?)```", page("outputs.md"), re.S)).splitlines()
    assert shown
    assert set(shown) <= set(capsys.readouterr().out.splitlines())
