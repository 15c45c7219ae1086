"""Running a function of tensors as one graph of `torch.compile`, where that can be done."""

import logging
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

from torchfleet.support.errors import is_out_of_memory

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_MOST_GRAPHS = 64  # each city, batch size and count of iterations has its own; torch allows 8


class Graph(Generic[Result]):
    """A pure function, compiled whole on first use, and again for each new set of sizes."""

    def __init__(self, function: Callable[..., Result], what: str) -> None:
        self.failed = False
        self._function = function
        self._what = what
        self._compiled: Callable[..., Result] | None = None

    def attempt(self, *arguments: Any) -> Result | None:
        """The function's result, or None after a warning. The caller then does without it."""
        try:
            return self._run(*arguments)
        except Exception as error:  # torch's tracer, back ends and compilers share no other class
            if is_out_of_memory(error):
                raise
            self.failed = True
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
            log.warning("Cannot compile %s, so it runs uncompiled. %s", self._what, reason)
            return None

    def _run(self, *arguments: Any) -> Result:
        if self._compiled is None:
            log.info("Compiling %s, which can take minutes.", self._what)
            self._compiled = torch.compile(self._function, fullgraph=True, dynamic=False)
        with torch.no_grad(), torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
            return self._compiled(*arguments)
