"""Each page of the manual runs as it stands, and shows what its code gives."""

import difflib
import inspect
import re

import pytest

import spldv_py as sp
from tools import manual

each_page = pytest.mark.parametrize("page", manual.WITH_RESULTS, ids=lambda page: page.name)


@each_page
def test_page_shows_what_its_code_gives(page):
    stale = [
        f"{page.name}, line {result.line}:\n"
        + "\n".join(difflib.ndiff(result.shown.splitlines(), result.fresh.splitlines()))
        for result in manual.results(page)
        if not result.is_current()
    ]
    if stale:
        pytest.fail("\n\n".join([*stale, "`python -m tools.manual PAGE` rewrites it."]), False)


@each_page
def test_page_is_short(page):
    assert len(page.read_text(encoding="utf-8").split()) <= 3500


def count_words(text):
    """Count the tokens that have a letter or a digit, outside the code blocks."""
    prose = re.sub(r"^ *```.*?^ *```", "", text, flags=re.MULTILINE | re.DOTALL)
    return sum(any(map(str.isalnum, token)) for token in prose.split())


def test_words_are_counted_in_prose_and_tables_but_not_in_code():
    assert count_words("# One two\n\n```sh\nmake docs\n```\n\n| 3 | `four` |\n|---|---|\n") == 4


def test_manual_is_short():
    assert sum(count_words(page.read_text(encoding="utf-8")) for page in manual.PAGES) <= 28_000


def test_readme_fits_on_two_screens():
    assert len((manual.ROOT / "README.md").read_text(encoding="utf-8").splitlines()) <= 100


def test_api_page_has_every_public_name():
    text = (manual.ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = {name for name in sp.__all__ if not inspect.ismodule(getattr(sp, name))}
    for module in ("simulate", "datasets"):
        names |= {f"{module}.{name}" for name in getattr(sp, module).__all__}
    assert names <= set(re.findall(r"^::: spldv_py\.(\S+)", text, re.MULTILINE))


PAGE = """\
```python
from matplotlib import pyplot
slope = 2
print("slope", slope / 3)
pyplot.plot([0, slope])
```

```text
```

![A line](line.png)

- Then <!-- from math: floor(pi) --><!-- end --> and <!-- from math: ceil(pi) --><!-- end -->:
  ```python
  print(slope * 10)
  ```
  ```text
  ```
"""


def test_rewriting_fills_a_page_and_a_change_of_code_outdates_it(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    assert [result.is_current() for result in manual.results(page)] == [False] * 5
    manual.rewrite(page)
    text = page.read_text()
    assert "```text\nslope 0.6666666666666666\n```" in text
    assert "  ```text\n  20\n  ```" in text
    assert "floor(pi) -->3<!-- end --> and <!-- from math: ceil(pi) -->4<!-- end -->" in text
    assert [result.is_current() for result in manual.results(page)] == [True] * 5
    page.write_text(text.replace("slope = 2", "slope = 3"))
    assert [result.is_current() for result in manual.results(page)] == [True] * 2 + [False] * 3


def test_an_error_gives_the_line_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sh\nls\n```\n\n```python\na = 1\n1 / 0\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        manual.results(page)
    assert caught.traceback[-1].lineno + 1 == 7


@pytest.mark.parametrize(
    ("fresh", "exact", "sampled"),
    [
        ("lambda 0.5435** (0.19) -0.000 3e-12", True, True),
        ("lambda   0.5436* (0.20) 0.000 8e-11", True, True),
        ("lambda 0.5535** (0.19) -0.000 3e-12", False, True),
        ("lambda 0.9435** (0.39) -0.000 3e-12", False, False),
        ("rho 0.5435** (0.19) -0.000 3e-12", False, False),
        ("lambda 0.5435** (0.19) -0.000", False, False),
    ],
)
def test_only_rounding_and_sampling_noise_are_forgiven(fresh, exact, sampled):
    shown = "lambda 0.5435** (0.19) -0.000 3e-12"
    assert manual.Result(1, shown, fresh).is_current() == exact
    assert manual.Result(1, shown, fresh, sampled=True).is_current() == sampled
