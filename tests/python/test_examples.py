"""The tutorials run, and print what the manual shows."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT


def run(name: str) -> str:
    script = ROOT / "examples/python" / name
    return subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True, check=True).stdout


def numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-\d+)?", text)]


@pytest.mark.parametrize("name", ["link_step_by_step.py", "own_detector.py", "codebook_search.py"])
def test_a_tutorial_prints_what_the_manual_shows(name: str) -> None:
    shown = re.search(
        rf"\$ python \S*{name}\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL
    )
    assert shown
    # Other instruction sets round differently.
    assert numbers(run(name)) == pytest.approx(numbers(shown[1]), rel=0.05)
    assert Path("link.png").exists() == (name == "link_step_by_step.py")


def test_the_campaign_merges_its_seeds() -> None:
    assert "ber over 8 seeds" in run("campaign.py")


def test_the_manuals_examples_run() -> None:
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(blocks) >= 4
    Path("manual.py").write_text("\n".join(block for block in blocks if "radio_source" not in block))
    runpy.run_path("manual.py")


def test_a_sweep_log_locates_a_walking_user() -> None:
    sweeps, error_m = numbers(run("locate.py"))
    assert sweeps >= 3 and error_m < 20
