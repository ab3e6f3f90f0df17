"""The runner of the tutorials notices a page that shows something else than was printed."""

import pytest
from excerpts import differences, refreshed
from tutorials import TUTORIALS, cell_differences, main

PRINTED = """pi-pi: 150,381 of 200,000 events used, 10 bins, converged after 4 passes (newton,
    moments).
Goodness of fit: p = 0.67.

C_nn   -0.616(19)   0.081(47)*
concurrence   0.620 to 0.752
chi2 548.6 (p = 1.4e-44)
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("150,381", "150,379"),
        ("-0.616(19)", "-0.614(20)"),
        ("0.620", "0.619"),
        ("1.4e-44", "0"),
        ("(newton,\n    moments)", "(newton, moments)"),
    ],
)
def test_rounding_and_line_breaks_do_not_count(old, new):
    assert old in PRINTED
    assert not differences([PRINTED], PRINTED.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("150,381", "140,381"),
        ("10 bins", "11 bins"),
        ("converged", "NOT converged"),
        ("0.67", "0.07"),
        ("-0.616(19)", "0.616(19)"),
        ("-0.616(19)", "-0.635(19)"),
        ("-0.616(19)", "-0.616(38)"),
        ("-0.616(19)", "-0.616"),
        ("(47)*", "(47)"),
        ("0.620", "0.600"),
        ("0.620", "nan"),
        ("chi2", "chi3"),
        ("1.4e-44", "1.4e-04"),
        ("chi2 548.6 (p = 1.4e-44)\n", ""),
    ],
)
def test_a_wrong_word_or_number_is_found(old, new):
    assert differences([PRINTED], PRINTED.replace(old, new))


def test_excerpts_keep_their_order_and_leave_out_no_warning():
    excerpts = ["Goodness of fit: p = 0.67.", "concurrence 0.620 to 0.752"]
    assert not differences(excerpts, PRINTED)
    assert differences(excerpts[::-1], PRINTED)
    assert "WARNING: A bin" in differences(excerpts, PRINTED + "WARNING: A bin is thin.")[0]


def test_an_update_keeps_the_extent_of_each_excerpt():
    stale = [
        "pi-pi: 9 of 10 events used, 5 bins, converged after 1 pass",
        "C_nn 0.1(1) 0.2(2)*\nconcurrence 0 to 1",
    ]
    lines = PRINTED.splitlines()
    assert refreshed(stale, PRINTED) == ["\n".join(lines[:2]), "\n".join(lines[4:6])]


def test_an_update_tells_rows_apart_that_differ_only_in_numbers():
    table = "Unfolded:\n  pulls 0.1\nFlat:\n  pulls 40.7"
    assert refreshed([table], table + "\nOther:\n  pulls 3.0") == [table]


def test_a_page_fails_until_it_is_updated(tmp_path, capsys):
    page = tmp_path / "page.md"
    wrong = (
        "<!-- not run -->\n```sh\nfalse\n```\n\nSave this as `a.txt`:\n\n```json\nD = -0.534(41)\n```\n\n"
        "```sh\ncat a.txt\npwd\n```\n\n```text\nD = -0.234(41)\n/home/you/tutorial\n```\n"
    )
    page.write_text(wrong)
    assert main([str(page)]) == 1
    assert "-D = -0.234(41)\n+D = -0.534(41)" in capsys.readouterr().out
    assert page.read_text() == wrong
    assert main(["--update", str(page)]) == 0
    assert page.read_text() == wrong.replace("234", "534")
    assert main([str(page)]) == 0


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```sh\nfalse\ntrue\n```\n", "ended with status 1"),
        ("![D](../figures/page-out-D.png)\n", "no command drew out/plots/D.png"),
        ("```python\nprint(1)\n```\n", "would go unchecked"),
    ],
)
def test_a_step_that_cannot_be_followed_fails(tmp_path, capsys, text, complaint):
    (tmp_path / "page.md").write_text(text)
    assert main([str(tmp_path / "page.md")]) == 1
    assert complaint in capsys.readouterr().out


def test_a_cell_shows_all_that_it_prints():
    line, picture = {"text": "same state: True\n"}, {"data": {"image/png": "AAAA"}}
    assert not cell_differences([line, picture], [line, {"data": {"image/png": "BBBB"}}])
    assert cell_differences([line], [{"text": "same state: False\n"}])
    assert cell_differences([line, picture], [line])
    assert cell_differences([], [line])


def test_the_runner_finds_the_tutorials():
    assert {"taus.md", "tops.md", "processor.ipynb"} <= {page.name for page in TUTORIALS.iterdir()}
