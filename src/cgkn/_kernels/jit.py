"""Numba compilation, cached on disk."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from cgkn._kernels.cache import SharedCache

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning: divergence is a result.
VECTORISE = {"reassoc", "contract", "arcp", "nsz"}


class _Announcer(event.Listener):
    """Explains the pause when nothing is cached yet."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("cgkn."):
            self.said = True
            logging.getLogger("cgkn").info("Compiling the inner loops. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def jit(signature: Any = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with a disk cache, or without one if the function has no source file."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = numba.njit(error_model="numpy", **options)(function)
        with suppress(RuntimeError):
            compiled._cache = SharedCache(function)
        if signature is not None:
            compiled.compile(signature)
            compiled.disable_compile()
        return compiled

    return decorate


# For loops that allocate nothing. Counting references to array views would cost more than
# the arithmetic of a 10 x 10 filter step. Nothing calls them through a C pointer.
_LEAN: dict[str, Any] = {
    "fastmath": VECTORISE,
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
kernel = jit(**_LEAN)
# For the innermost of those, where even passing the arrays to a function would cost too much.
inlined = jit(**_LEAN, forceinline=True)
