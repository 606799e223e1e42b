"""A mistyped keyword is an error that lists the choices."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

from spldv_py.errors import KeywordError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def checked_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make ``function`` answer an unknown keyword with the list of those it takes."""
    if inspect.getfullargspec(function).varkw:
        return function  # it hands its options on, to be checked by their receiver
    choices = keywords_of(function)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        check_keywords(f"{function.__name__}()", kwargs, choices)
        return function(*args, **kwargs)

    return checked


def keywords_of(function: Callable[..., object]) -> list[str]:
    """List the parameters that can be passed to ``function`` by name."""
    parameters = inspect.signature(function).parameters.values()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [each.name for each in parameters if each.kind in named and each.name != "self"]


def check_keywords(owner: str, given: Iterable[str], choices: Collection[str]) -> None:
    """Refuse the first of the ``given`` keywords that is not among ``choices``."""
    for keyword in given:
        if keyword not in choices:
            offer = f"Its options are {', '.join(choices)}." if choices else "It takes none."
            raise KeywordError(
                f"{owner} has no option {keyword!r}.{suggestion(keyword, choices)} {offer}"
            )


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Ask whether the nearest choice was meant, if one is near.

    >>> suggestion("Lamda", ["Intercept", "lambda"])
    " Did you mean 'lambda'?"
    """
    spelled = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), spelled, n=1)
    return f" Did you mean {spelled[near[0]]!r}?" if near else ""
