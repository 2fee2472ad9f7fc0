"""The commands as functions, and their results."""

import inspect
import json
import os
import textwrap
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from . import _native
from ._native import Flowgraph

Source: TypeAlias = Flowgraph | str | os.PathLike[str]


def _column(values: list[Any]) -> Any:
    """Makes an array of one key's values. Ragged lists, or strings mixed with None, give an object array."""
    filled = [np.nan if value is None else value for value in values]
    if len({(np.shape(value), isinstance(value, str)) for value in filled}) == 1:
        return np.array(filled)
    return np.fromiter(filled, object, len(filled))


class Result:
    """The result of a command. It prints as the command's report, and can be pickled.

    Each key of its points is an attribute with an array, such as `ber`, with NaN where a point has no
    value. Its other keys are attributes too, and `result["geometry.taps"]` gets any of them by name.
    """

    __module__ = "padsm"

    def __init__(self, stored: str) -> None:
        self._stored = stored
        outcome = json.loads(stored)
        self._text: str = outcome["text"]
        #: The object that the command prints with --json.
        self.json: dict[str, Any] = outcome["json"]
        #: Whether the command's exit status would be 0: no data is missing, and no limit was passed.
        self.ok: bool = outcome["ok"]
        self._values = dict(self.json)
        points = self.json.get("points", [])
        for key in {key: None for point in points for key in point}:
            self._values[key] = _column([point.get(key) for point in points])

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._values:
            raise AttributeError(f"this result has no {key!r}", name=key, obj=self)
        return self._values[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, self._values)]

    def __reduce__(self) -> tuple[type["Result"], tuple[str]]:
        return Result, (self._stored,)

    def __repr__(self) -> str:
        return self._text.rstrip()


def run(command: str, /, *sources: Source, **flags: object) -> Result:
    """Runs any command, such as "link", "sweep", "sound" or "import".

    `sources` are a Flowgraph, or the files that the command takes. The keywords are its flags, with _ for -:
    a list for a list, True for a switch, a dict for `set`, and None for one that is left out.
    """
    flowgraphs = [source for source in sources if isinstance(source, Flowgraph)]
    if len(flowgraphs) > 1:
        raise ValueError("give one flowgraph, not two")
    files = [source for source in sources if not isinstance(source, Flowgraph)]
    return Result(_native.run(command, flowgraphs[0] if flowgraphs else None, files, flags))


def _run_on(command: str, flowgraph: Source | None, flags: dict[str, object]) -> Result:
    return run(command, *([] if flowgraph is None else [flowgraph]), **flags)


def ber(flowgraph: Source | None = None, **flags: object) -> Result:
    """Simulates bit error rates at symbol level, on all cores, as `padsm ber` does.

    `select` also takes a function `rule(rssi_db, nt)`, and `measured` a Channel.
    """
    return _run_on("ber", flowgraph, flags)


def theory(flowgraph: Source | None = None, **flags: object) -> Result:
    """Evaluates the paper's error bounds in Rician fading, and its closed forms, as `padsm theory` does."""
    return _run_on("theory", flowgraph, flags)


def curve(flowgraph: Source | None = None, **flags: object) -> Result:
    """Runs the sample-level link at each value of one key, as `padsm curve` does.

    `vary` is "radio.power=-30:2:-20" or {"radio.power": [-30, -28]}. `select` also takes a function
    `rule(rssi_db, nt)`, and `measured` a Channel.
    """
    return _run_on("curve", flowgraph, flags)


for _command in ber, theory, curve:
    _keywords = _native.flags_help(_command.__name__)
    _command.__doc__ = f"{inspect.getdoc(_command)}\n\nKeywords:\n{textwrap.indent(_keywords, '    ')}"


def merge(results: Iterable[Result]) -> Result:
    """Merges runs of `ber`, or of `curve`, that differ only in seed and length, into one result.

    The counts are added and the confidence intervals recomputed. Runs that share a seed are refused.
    """
    results = list(results)
    if not all(isinstance(result, Result) for result in results):
        raise ValueError("these are not results; give a list of what ber or curve gave")
    return Result(_native.merge([result._stored for result in results]))
