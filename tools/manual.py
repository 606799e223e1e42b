"""Run the manual's code, and write what it shows into the pages.

    python -m tools.manual [docs/page.md ...]

A page's Python blocks run in order, from an empty directory. What stands directly below a block
shows its result:

- a ``text`` block holds what it prints. Open it with ``text title="One run"`` if the numbers come
  from a sampler, whose draws differ between processors;
- an image is the figure that it draws. If that comes from a sampler, say "one run" in its caption.

Tables and single numbers come from data files. Whatever stands between
``<!-- from package.module: expression -->`` and ``<!-- end -->`` is that expression's value.

tests/test_docs.py fails when a page shows anything else than its code gives.
"""

import contextlib
import functools
import importlib
import io
import math
import re
import sys
import tempfile
import textwrap
import types
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from spldv_py import SpldvWarning

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
WITH_RESULTS = [*PAGES, ROOT / "benchmarks" / "README.md"]

EXAMPLE = re.compile(
    r"^(?P<indent> *)```python\b[^\n]*\n(?P<code>.*?)^(?P=indent)```\n"
    r"(?:\s*^ *```text(?P<title>[^\n]*)\n(?P<output>.*?)^(?P=indent)```\n)?"
    r"(?:\s*^ *!\[(?P<caption>[^]]*)\]\((?P<image>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)
QUOTATION = re.compile(
    r"<!-- from (?P<module>[\w.]+): (?P<expression>.*?) -->(?P<value>.*?)<!-- end -->", re.DOTALL
)
NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
# Padding, rules, stars and the sign in "<0.0001" all follow from the numbers.
LAYOUT = re.compile(r"[\s*<]|[-=─━]{2,}")


@dataclass
class Result:
    """What a page shows at one place, and what its code gives now."""

    line: int
    shown: str
    fresh: str
    sampled: bool = False
    span: tuple[int, int] | None = None
    image: tuple[Path, bytes] | None = None

    def is_current(self) -> bool:
        """Compare the words exactly, and the numbers as closely as platforms agree."""
        if words(self.shown) != words(self.fresh):
            return False
        pairs = list(zip(NUMBER.findall(self.shown), NUMBER.findall(self.fresh), strict=True))
        if not self.sampled:
            return all(agree_to_rounding(*pair) for pair in pairs)
        # Effective sample sizes and tail probabilities can move by more than any useful bound.
        return sum(not agree_to_sampling(*pair) for pair in pairs) <= len(pairs) / 5


def words(text: str) -> str:
    """Return the text with a mark for each number, and without its layout."""
    return LAYOUT.sub("", NUMBER.sub("#", text))


def agree_to_rounding(*numbers: str) -> bool:
    """Allow one in the last digit, and what the tolerance of a search leaves open."""
    first, second = (Decimal(number.replace(",", "")) for number in numbers)
    last_digit = 10.0 ** max(first.as_tuple().exponent, second.as_tuple().exponent)
    return math.isclose(first, second, rel_tol=1e-3, abs_tol=max(1.5 * last_digit, 1e-5))


def agree_to_sampling(*numbers: str) -> bool:
    """Allow the difference between two short runs of a sampler."""
    first, second = (float(number.replace(",", "")) for number in numbers)
    return agree_to_rounding(*numbers) or math.isclose(first, second, rel_tol=0.25, abs_tol=0.05)


def describe(figure: Figure) -> str:
    """List a figure's labels and the centre of each thing drawn: pixels vary with the fonts."""
    lines = []
    for ax in figure.axes:
        drawn = [line.get_xydata() for line in ax.lines]
        drawn += [each.get_offsets() for each in ax.collections]
        drawn += [each.get_array() for each in ax.collections if each.get_array() is not None]
        centres = [np.ma.masked_invalid(each).mean(axis=0) for each in drawn if len(each)]
        numbers = np.hstack([ax.dataLim.extents, *(np.ma.filled(each, 0) for each in centres)])
        labels = ax.get_title(), ax.get_xlabel(), ax.get_ylabel()
        lines.append(" ".join([*labels, *(f"{number:.4f}" for number in numbers)]))
    return "\n".join(lines)


def drawing(path: Path, line: int, sampled: bool) -> Result:
    """Compare the current figure with the description that its file carries."""
    if not pyplot.get_fignums():
        raise ValueError(f"The block at line {line} draws no figure for {path.name}.")
    shown, fresh, png = "", describe(pyplot.gcf()), io.BytesIO()
    if path.exists():
        with Image.open(path) as image:
            shown = image.info.get("Description", "")
    pyplot.savefig(png, dpi=110, bbox_inches="tight", metadata={"Description": fresh})
    return Result(line, shown, fresh, sampled, image=(path, png.getvalue()))


@contextlib.contextmanager
def new_script() -> Iterator[dict[str, object]]:
    """Yield the variables of an empty script, in an empty directory, where our warnings raise."""
    script = types.ModuleType("__main__")
    matplotlib.use("Agg")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 20),
        warnings.catch_warnings(action="error", category=SpldvWarning),
        # Simulation follows an order of the units whose ties SciPy leaves to this sort. Unless it
        # is stable, it breaks them by processor, and a page would hold on one kind only.
        mock.patch("numpy.argsort", functools.partial(np.argsort, kind="stable")),
    ):
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        caller, sys.modules["__main__"] = sys.modules["__main__"], script
        try:
            yield vars(script)
        finally:
            sys.modules["__main__"] = caller
            pyplot.close("all")


def examples(page: Path, text: str) -> Iterator[Result]:
    """Run every block, and yield the outputs and figures that the page shows."""
    with new_script() as variables:
        for example in EXAMPLE.finditer(text):
            line = text.count("\n", 0, example.start("code"))
            # The padding makes a traceback give the page's own line numbers.
            code = compile("\n" * line + textwrap.dedent(example["code"]), str(page), "exec")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, variables)
            sampled = "one run" in f"{example['title']} {example['caption']}".lower()
            if example["output"] is not None:
                rows = printed.getvalue().strip("\n").splitlines()
                if not rows:
                    raise ValueError(f"The block at line {line} of {page.name} prints nothing.")
                fresh = "".join(f"{example['indent']}{row}".rstrip() + "\n" for row in rows)
                yield Result(line, example["output"], fresh, sampled, example.span("output"))
            if example["image"]:
                yield drawing(page.parent / example["image"], line, sampled)
                pyplot.close("all")


def quotations(text: str) -> Iterator[Result]:
    """Yield the tables and numbers that the page quotes from data files."""
    for quotation in QUOTATION.finditer(text):
        module = importlib.import_module(quotation["module"])
        fresh = str(eval(quotation["expression"], vars(module))).strip()
        if "\n" in fresh:
            fresh = f"\n\n{fresh}\n\n"
        line = text.count("\n", 0, quotation.start()) + 1
        yield Result(line, quotation["value"], fresh, span=quotation.span("value"))


def results(page: Path) -> list[Result]:
    """Return everything on a page that code generates."""
    text = page.read_text(encoding="utf-8")
    return [*quotations(text), *examples(page, text)]


def rewrite(page: Path) -> None:
    """Replace a page's outputs, figures and quotations with fresh ones."""
    text = page.read_text(encoding="utf-8")
    for result in sorted(results(page), key=lambda result: result.span or (0, 0), reverse=True):
        if result.span:
            text = text[: result.span[0]] + result.fresh + text[result.span[1] :]
        if result.image:
            result.image[0].write_bytes(result.image[1])
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or WITH_RESULTS:
        print(page.name, flush=True)
        rewrite(page)
