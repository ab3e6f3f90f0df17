"""The manual quotes warnings and errors as the code words them, and has a page for each caution."""

import ast
import re
from functools import cache

import pytest
from whole_runs import EXAMPLE, ROOT

from taupovm.cli import main

PAGES = sorted((ROOT / "docs" / "messages").glob("*.md"))
QUOTING = [*PAGES, ROOT / "docs" / "checks.md"]

# What a run fills in: names in quotes, paths, addresses, numbers, and the words of other programs.
VALUES = re.compile(
    r"(?<!\w)'[^']*'|\S*[/_\d]\S*|\w+\.(root|json|py|hepmc|zstd)\b|No such file or directory"
    r"|No locks available|No space left on device|\b(DATA|Loose|Tight|utils|sbatch|perfect|off|reco)\b"
)


def words(text):
    return tuple(re.findall(r"[A-Za-z]+", text))


@cache
def source_nodes():
    trees = (ast.parse(file.read_bytes()) for file in (ROOT / "taupovm").rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree)]


def strings_in(nodes):
    """The fixed parts of strings. A docstring is never printed, so it is none of them."""
    nodes = list(nodes)
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
    texts = (node.value for node in constants if isinstance(node.value, str))
    return [part for text in texts for part in re.split(r"%[sdg]|\{:g\}", text)]


@cache
def phrases_by_first_word():
    phrases = {}
    for phrase in filter(None, map(words, strings_in(source_nodes()))):
        phrases.setdefault(phrase[0], set()).add(phrase)
    return phrases


def stray_words(message):
    """Those that are no value, and no part of a string of the source."""
    found, said = list(re.finditer(r"[A-Za-z]+", message)), words(message)
    known = {position for value in VALUES.finditer(message) for position in range(*value.span())}
    for start, word in enumerate(said):
        for phrase in phrases_by_first_word().get(word, ()):
            if said[start : start + len(phrase)] == phrase:
                known.update(match.start() for match in found[start : start + len(phrase)])
    return [match[0] for match in found if match.start() not in known]


def messages_of(page):
    blocks = re.findall(r"^```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [" ".join(message.split()) for block in blocks for message in block.split("\n\n")]


def cautions():
    """The longest fixed part of each caution's or finding's text, and the name of its failed check."""
    for function in (node for node in source_nodes() if isinstance(node, ast.FunctionDef)):
        nodes = list(ast.walk(function))
        assigned = {ast.unparse(n.targets[0]): n.value for n in nodes if isinstance(n, ast.Assign)}
        for call in (n for n in nodes if isinstance(n, ast.Call)):
            if getattr(call.func, "id", None) in ("Caution", "Finding"):
                text, *rest = [*call.args, *(keyword.value for keyword in call.keywords)]
                parts = strings_in(ast.walk(assigned.get(ast.unparse(text), text)))
                yield max(parts, key=len), strings_in(rest)


@pytest.mark.parametrize("page", QUOTING, ids=lambda page: page.name)
def test_quoted_messages_are_worded_as_in_the_source(page):
    messages = messages_of(page)
    assert messages or page.name == "index.md"
    assert not {message: stray for message in messages if (stray := stray_words(message))}


def test_a_reworded_message_is_noticed():
    message = "The region -0.33 to 0.33 was moved to the bin edges -0.34 and 0.32."
    assert not stray_words(message)
    assert stray_words(message.replace("was moved to", "was shifted to"))


def test_every_caution_and_failed_check_has_a_page():
    quoted = " ".join(words(" ".join(message for page in PAGES for message in messages_of(page))))
    prose = " ".join(" ".join(page.read_text(encoding="utf-8") for page in PAGES).split())
    found = list(cautions())
    checks = [check for _, named in found for check in named]
    assert "it is no physical state" in checks
    assert not [text for text, _ in found if " ".join(words(text)) not in quoted]
    assert not [check for check in checks if f'"{check}"' not in prose]


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "messages" / "index.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES if f"]({page.name})" not in index] == ["index.md"]


@pytest.mark.parametrize(("flags", "pointers"), [([], 0), (["--bins", "2", "--max-passes", "1"], 1)])
def test_a_run_points_to_the_pages_once_and_only_after_warnings(capsys, tmp_path, flags, pointers):
    main(["unfold", str(EXAMPLE), "--out", str(tmp_path), "--no-plots", *flags])
    after_warnings = capsys.readouterr().err.rpartition("WARNING")[2]
    assert after_warnings.count(f"\n{ROOT / 'docs' / 'messages' / 'index.md'}\n") == pointers
