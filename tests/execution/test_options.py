import argparse

import pytest

from taupovm.cli._execution import add_arguments, from_arguments
from taupovm.errors import InputError
from taupovm.execution.options import Execution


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


def test_sizes_have_units(capsys):
    assert parse("--memory-budget", "1.5GB").memory_budget == 1_500_000_000
    with pytest.raises(SystemExit):
        parse("--memory-budget", "plenty")
    assert "500MB" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": "future"}, "Near matches: futures"),
        ({"workers": 0}, "workers must be"),
        ({"chunk_size": 1.5}, "chunk_size must be a whole number"),
        ({"worker_timeout": float("nan")}, "worker_timeout"),
        ({"memory_budget": "2GB"}, "memory_budget"),
        ({"client": "tcp://127.0.0.1:8786"}, "as scheduler"),
        ({"scheduler": "a", "cluster": "slurm"}, "only one"),
        ({"cluster": "slurm", "executor": "futures"}, "needs the executor 'dask'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Execution(**options)
