"""What the benchmarks share: the release binary, and a recording for it to decode."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
# The office has a carrier and a clock offset. These add a fractional delay, and bring the SNR to 23 dB.
PLACE, DELAY, POWER = ["--env", "office"], ["--set", "radio.delay=0.37"], ["--power-dbm=-20"]
CHANNEL = PLACE + DELAY + POWER


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def build() -> str:
    """Builds padsm, and gives its path. If the environment variable PADSM names a binary, that is used."""
    if "PADSM" in os.environ:
        return os.environ["PADSM"]
    flags = ["--release", "--locked", "--quiet", "--message-format=json"]
    log = output("cargo", "build", *flags, "--manifest-path", ROOT / "Cargo.toml")
    messages = map(json.loads, log.splitlines())
    return next(str(message["executable"]) for message in messages if message.get("executable"))


def run(padsm: str, *arguments: str | Path) -> Any:
    return json.loads(output(padsm, *arguments, "--json"))


def record(padsm: str, folder: Path, size: int, link: list[str] = POWER, fec: str = "none") -> bytes:
    """Makes the ci16_le recording `heard` of random bytes in `folder`, and gives those bytes."""
    payload, sent = random.Random(1).randbytes(size), folder / "sent"
    (folder / "payload").write_bytes(payload)
    run(padsm, "tx", "--input", folder / "payload", "--record", sent, *PLACE, *link, f"--fec={fec}")
    heard = ["--record", str(folder / "heard"), "--record-type=ci16_le"]
    run(padsm, "emulate", "--replay", sent, *heard, *PLACE, *link, *DELAY)
    sent.with_suffix(".sigmf-data").unlink()
    return payload


def rewrite(data: Path, samples: bytes) -> None:
    """Writes a recording's samples in pieces of 64 kB, as another program might.

    Linux then caches the file in small pages, which are slower to map than those that padsm writes.
    """
    data.unlink(missing_ok=True)
    with data.open("wb") as file:
        for first in range(0, len(samples), 1 << 16):
            file.write(samples[first : first + (1 << 16)])


def check_delivery(delivered: bytes, sent: bytes) -> None:
    if delivered != sent:
        sys.exit("error: padsm did not deliver the bytes that were sent")
