"""The record of what was fitted."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any


class Options(Mapping[str, Any]):
    """A read-only mapping that, unlike ``MappingProxyType``, can be pickled."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = deepcopy(dict(options))

    def __getitem__(self, name: str) -> Any:
        return deepcopy(self._options[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def __repr__(self) -> str:
        return repr(self._options)


@dataclass(frozen=True)
class Specification:
    """What was fitted: a fit's ``model``.

    Attributes
    ----------
    kind : str
        The model, such as ``"SAR"`` or ``"SEM"``: R's ``fit$model``.
    link : str
        The link, such as ``"probit"``.
    options : mapping
        The estimator's options, as they were used. Each is also an attribute: ``model.nins``.
    endog_names : str
        The response.
    exog_names : tuple of str
        The parameters.
    """

    kind: str
    link: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    endog_names: str = ""
    exog_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", Options(self.options))

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks up attributes before there are any, so go through __dict__.
        options = self.__dict__.get("options", {})
        if name not in options:
            raise AttributeError(f"The model has no {name!r}. Its options: {', '.join(options)}.")
        return options[name]
