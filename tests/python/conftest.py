import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import padsm

ROOT = Path(__file__).resolve().parents[2]
CODEBOOK = [(0, 1, 2), (1, 2, 0), (2, 0, 1), (0, 2, 1)]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)


def command(arguments: str) -> Any:
    """What the installed padsm command prints with --json."""
    program = Path(sys.executable).with_name("padsm")
    return json.loads(
        subprocess.run([program, *arguments.split(), "--json"], stdout=subprocess.PIPE, check=True).stdout
    )


def hear(link: padsm.Flowgraph, payload: bytes = b"payload") -> Any:
    return link.emulate(link.transmit(payload, link.choose_taps(link.sweep())))
