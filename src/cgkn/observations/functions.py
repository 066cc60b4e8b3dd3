"""A user's instrument may measure any function of the fields at its place, such as a speed."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgkn.errors import CGKNError

_Call = Callable[[Mapping[str, Any]], Any]


class Function(NamedTuple):
    """It `call`s the user's function with some `fields`, which are the numbered `variables`."""

    name: str
    fields: tuple[str, ...]
    variables: tuple[int, ...]
    call: _Call

    @classmethod
    def lacking(cls, name: str) -> "Function":
        """A file holds only its name, and the user must give it again."""
        return cls(str(name), (), (), dict)

    def checked(self) -> "Function":
        if not self.fields:
            raise CGKNError(
                f"The state has observations of {self.name!r}. In Python, give that function "
                "again: model.stream(state, operators=...)."
            )
        return self

    def at(self, values: np.ndarray) -> np.ndarray:
        """Evaluate it at `values` (fields, …)."""
        flat = dict(zip(self.fields, values.reshape(len(values), -1), strict=True))
        found = np.asarray(self.call(flat), float).reshape(values.shape[1:])
        if not np.isfinite(found).all():
            where = values[:, ~np.isfinite(found)][:, 0]
            place = ", ".join(f"{k}={v:.4g}" for k, v in zip(self.fields, where, strict=True))
            raise CGKNError(
                f"The operator {self.name!r} is not finite at {place}, which the filter finds "
                "possible. Let it clip its arguments to where it is defined."
            )
        return found


class _Fields(dict[str, Any]):
    """It gives the fields by name or as attributes, and notes which were `used`."""

    def __init__(self, fields: Mapping[str, Any], used: set[str]) -> None:
        super().__init__(fields)
        self.used = used

    def __getitem__(self, name: str) -> Any:
        self.used.add(name)
        return super().__getitem__(name)

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in self else self.__getattribute__(name)


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return [*inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return []


def _ways_to_call(function: Any, names: Sequence[str], used: set[str]) -> Iterator[_Call]:
    """It may name the fields that it takes, take one mapping of them, or take them all in order."""
    if named := [name for name in _parameters(function) if name in names]:
        yield lambda fields: function(**{name: _Fields(fields, used)[name] for name in named})
    yield lambda fields: function(_Fields(fields, used))
    yield lambda fields: function(*(_Fields(fields, used)[name] for name in names))


def _with_tensors(call: _Call) -> _Call:
    import torch

    return lambda fields: call({k: torch.tensor(v) for k, v in fields.items()}).detach()


def as_function(name: str, function: Any, typical: Mapping[str, float]) -> Function:
    """Find how to call it, with arrays or tensors, by trying `typical` values of the fields."""
    if name in typical or not callable(function):
        raise CGKNError(
            f"operators must give a function for each name that is no field's, and not so {name!r}."
        )
    names, probe = [*typical], {k: np.full(3, value) for k, value in typical.items()}
    used: set[str] = set()
    failures = []
    for plain in _ways_to_call(function, names, used):
        for call in (plain, _with_tensors(plain)):
            used.clear()
            try:
                if np.asarray(call(probe), float).shape == (3,) and used:
                    fields = tuple(own for own in names if own in used)
                    return Function(name, fields, tuple(map(names.index, fields)), call)
                failures.append("it does not give one number for each place")
            except Exception as error:  # It is the user's code, and may raise anything.
                failures.append(f"{type(error).__name__}: {error}")
    raise CGKNError(
        f"The operator {name!r} cannot be used ({failures[0]}). Give a function of arrays whose "
        f"arguments are named after some of: {', '.join(names)}."
    )
