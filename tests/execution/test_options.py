import argparse
import re

import pytest

from taupovm.cli._execution import add_arguments, from_arguments
from taupovm.errors import InputError
from taupovm.execution.options import DEFAULT_MEMORY_BUDGET, Execution


def parse(*words):
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return from_arguments(parser.parse_args(words))


def test_no_flags_give_the_defaults():
    assert parse() == Execution()


@pytest.mark.parametrize(
    ("words", "executor"),
    [
        ("--workers 1", "iterative"),
        ("--workers 3", "futures"),
        ("--workers 3 --executor dask", "dask"),
        ("--workers 3 --cluster slurm", "dask"),
        ("--scheduler tcp://127.0.0.1:8786", "dask"),
    ],
)
def test_the_executor_follows_from_the_other_flags(words, executor):
    assert parse(*words.split()).executor == executor


@pytest.mark.parametrize(
    ("text", "size"),
    [("1.5GB", 1.5e9), ("600M", 6e8), ("2 gib", 2**31), ("1e9", 1e9), ("800000000", 8e8), ("0", 0)],
)
def test_sizes_are_read_as_typed(text, size, capsys):
    assert parse("--memory-budget", text).memory_budget == size
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("text", ["plenty", "1,5GB", "GB", "", "1e999", "50%"])
def test_what_is_no_size_is_refused(text, capsys):
    with pytest.raises(SystemExit):
        parse("--memory-budget", text)
    assert "500MB" in capsys.readouterr().err


@pytest.mark.parametrize("text", ["600", "0.5"])
def test_a_forgotten_unit_is_pointed_out(text, capsys):
    assert parse("--memory-budget", text).memory_budget == int(float(text))
    assert f"as in {text}MB or {text}GB" in capsys.readouterr().err


def test_the_help_gives_the_default_budget(capsys):
    with pytest.raises(SystemExit):
        parse("--help")
    default = re.search(r"in memory \(default: (\w+)\)", " ".join(capsys.readouterr().out.split()))[1]
    assert parse("--memory-budget", default).memory_budget == DEFAULT_MEMORY_BUDGET


def test_the_cache_folder_needs_its_variables_only_where_the_workers_are(monkeypatch):
    monkeypatch.delenv("SCRATCH", raising=False)
    assert parse("--cache-dir", "$SCRATCH/tau", "--cluster", "slurm").cache_dir == "$SCRATCH/tau"
    with pytest.raises(InputError, match="SCRATCH, which is not set"):
        parse("--cache-dir", "$SCRATCH/tau")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": "future"}, "Near matches: futures"),
        ({"workers": 0}, "workers must be"),
        ({"chunk_size": 1.5}, "chunk_size must be a whole number"),
        ({"worker_timeout": float("nan")}, "worker_timeout"),
        ({"memory_budget": "2GB"}, "memory_budget"),
        ({"cache_dir": "~no-such-user/cache"}, "~no-such-user"),
        ({"cache_dir": "root://127.0.0.1//cache"}, "local disk"),
        ({"client": "tcp://127.0.0.1:8786"}, "as scheduler"),
        ({"scheduler": "a", "cluster": "slurm"}, "only one"),
        ({"cluster": "slurm", "executor": "futures"}, "needs the executor 'dask'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Execution(**options)
