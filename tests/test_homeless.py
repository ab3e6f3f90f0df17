"""A read-only installation, run by a user who has no home folder."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from execution_services import require

from taupovm._homeless import private_folder, shelter_caches

_STRANGER = 54321
_PROGRAM = """
import io
from taupovm._arrays import kernel
from matplotlib.figure import Figure

@kernel
def double(x):
    return 2 * x

figure = Figure()
figure.text(0.5, 0.5, "tau")
figure.savefig(io.BytesIO(), format="png")
print(double(21), double.stats.cache_path)
"""


@pytest.fixture
def machine():
    """The folders `installation`, which is read-only, and `tmp`, which is open to all."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        (folder / "installation").mkdir()
        (folder / "installation" / "program.py").write_text(_PROGRAM)
        (folder / "tmp").mkdir()
        for part, mode in (".", 0o755), ("installation", 0o555), ("tmp", 0o1777):
            (folder / part).chmod(mode)
        yield folder


def run_without_a_home(machine):
    command = [sys.executable, machine / "installation" / "program.py"]
    environment = {"PATH": os.environ["PATH"], "TMPDIR": str(machine / "tmp")}
    if os.getuid() == 0:
        require(["setpriv"])
        # This user has no name either. It may read everything, as Python itself may lie in root's home.
        user = [f"--reuid={_STRANGER}", f"--regid={_STRANGER}", "--clear-groups"]
        command = [
            "setpriv",
            *user,
            "--inh-caps=+dac_read_search",
            "--ambient-caps=+dac_read_search",
            *command,
        ]
        if subprocess.run([*command[:-1], "-c", ""], capture_output=True).returncode:
            pytest.skip("this machine cannot start Python as another user")
    else:
        environment["HOME"] = "/nonexistent"
    run = subprocess.run(command, env=environment, cwd=machine / "tmp", capture_output=True, text=True)
    assert run.stderr.replace("Matplotlib is building the font cache; this may take a moment.\n", "") == ""
    return run.stdout.split()


def test_kernels_and_plots_are_cached_in_a_private_folder(machine):
    answer, cache = run_without_a_home(machine)
    (private,) = (machine / "tmp").iterdir()
    assert answer == "42"
    assert Path(cache).is_relative_to(private)
    assert list(Path(cache).glob("*.nbc"))
    assert list(private.glob("fontlist*.json"))
    assert (private.stat().st_uid, private.stat().st_mode & 0o777) == (os.getuid() or _STRANGER, 0o700)


def test_nothing_is_cached_in_a_folder_that_others_can_write_to(machine):
    taken = machine / "tmp" / f"taupovm-user-{os.getuid() or _STRANGER}"
    taken.mkdir()
    taken.chmod(0o777)
    assert run_without_a_home(machine) == ["42", "None"]
    assert list((machine / "tmp").rglob("*")) == [taken]


@pytest.fixture
def private(machine, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(machine / "tmp"))
    monkeypatch.setattr(os, "environ", {"HOME": str(machine)})
    return machine / "tmp" / f"taupovm-user-{os.getuid()}"


def test_a_link_is_not_followed(private, machine):
    (machine / "mine").mkdir(mode=0o700)
    private.symlink_to(machine / "mine")
    assert private_folder() is None


def test_a_folder_that_others_could_swap_is_not_used(private):
    assert private_folder() == private
    private.parent.chmod(0o777)
    assert private_folder() is None


def test_another_users_folder_is_not_used(private):
    require(root=True)
    private.mkdir(mode=0o700)
    shutil.chown(private, _STRANGER)
    assert private_folder() is None


def test_a_job_does_not_trust_the_folder_that_its_submitter_chose(private):
    os.environ.update(XDG_CACHE_HOME=str(private), MPLCONFIGDIR=str(private))
    shelter_caches()
    assert not os.environ.keys() & {"XDG_CACHE_HOME", "MPLCONFIGDIR"}
    assert not private.exists()
