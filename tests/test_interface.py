"""Programs written against the public interface must keep working, so it is pinned here.

`data/interface.txt` has a line for each public function and member. A release may add lines, and
keyword options to a line. It may not remove or change what is there.
"""

import inspect
import re
import warnings
from pathlib import Path

import pytest

import spldv_py as sp
from spldv_py import rcompat

PINNED = Path(__file__).with_name("data") / "interface.txt"


def signature(function):
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature(bare))


def describe(name, value):
    if isinstance(value, type) and issubclass(value, BaseException):
        bases = [base.__name__ for base in value.__mro__[1:] if not issubclass(Exception, base)]
        return f"{name} < {', '.join(bases) or 'Exception'}"
    return name + (signature(value) if callable(value) else "")


def members(label, instance):
    for name in dir(instance):
        if not name.startswith("_"):
            is_method = inspect.isfunction(inspect.getattr_static(instance, name))
            yield f"{label}.{name}" + (signature(getattr(instance, name)) if is_method else "")


def results():
    """One of each kind of object that the public functions return."""
    data, listw = sp.datasets.load_col_old()
    col_old = "CRIMED ~ INC + HOVAL", data, listw
    brief = {"unit": "unit", "time": "time", "draws": 4, "burn": 0, "chains": 1}
    system, spells = sp.simulate.system(listw), sp.simulate.duration(listw)
    gmm = sp.sbinary_gmm(*col_old, type="twostep")
    duration = sp.sduration(spells.formula, spells.data, listw, **brief)
    return {
        "gmm": gmm,
        "lgmm": sp.sbinary_lgmm(*col_old),
        "likelihood": sp.sbinary_ris(*col_old),
        "bayes": sp.sbinary_bayes(spells.formula, spells.data, listw, **brief),
        "system": sp.sbinary_system(system.formula, system.data, listw, **brief),
        "duration": duration,
        "impacts": gmm.impacts(),
        "hazard_ratios": duration.impacts(),
        "model": gmm.model,
        "opt": gmm.opt,
        "summary": gmm.summary(),
        "test": gmm.overid_test(),
        "sample": system,
        "study": sp.monte_carlo(lambda rng: spells, lambda sample: duration, reps=1),
    }


def interface():
    for module in (sp, sp.datasets, sp.simulate, rcompat):
        for name in module.__all__:
            yield describe(f"{module.__name__}.{name}", getattr(module, name))
    with warnings.catch_warnings(action="ignore", category=sp.SpldvWarning):
        returned = results()
    for label, instance in returned.items():
        yield from members(label, instance)


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("module", [sp, sp.datasets, sp.simulate], ids=lambda each: each.__name__)
def test_the_api_page_lists_every_public_name(module):
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: (\S+)$", page, re.MULTILINE))
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    assert {f"{module.__name__}.{name}" for name in names} <= listed
