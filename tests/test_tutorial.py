"""The tutorial's commands, in order and in one shell. Only the ports and the fleet's size differ."""

import csv
import re
import shutil

import pytest

from dpfilter.server.rpc.serving import free_address
from rigs.shell import blocks, run_in_bash
from support import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
TRUTH = {"north": 0.4, "south": 1.5, "harbour": 3.0}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.in_memory
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_tutorial_brings_up_a_deployment(tmp_path):
    scraping = bool(shutil.which("prometheus"))  # the page lets a reader skip that step too
    script = "".join(block for block in blocks(PAGE, "sh") if scraping or "prometheus" not in block)
    for address in set(re.findall(r"127\.0\.0\.1:\d+", script)):
        script = script.replace(address, free_address("127.0.0.1:0"))
    # Half the meters, which on a busy machine take most of the CPU from the commands.
    (each,), (total,) = re.findall(r"\$\(seq (\d+)\)", script), re.findall(r"\^(\d+) enrolled", script)
    assert int(total) == 3 * int(each) + 1
    script = script.replace(f"$(seq {each})", "$(seq 20)").replace(f"^{total} enrolled", "^61 enrolled")
    printed = run_in_bash(script, tmp_path)

    for line in "".join(blocks(PAGE, "text")).splitlines():
        assert line.removesuffix("...") in printed
    assert not scraping or '"__name__":"dpfilter_group_estimate"' in printed
    assert len(re.findall(r"^\d+,[^,]+,harbour,", printed, re.MULTILINE)) == 3  # the forecast

    known = [row for row in rows(tmp_path / "estimates.csv") if row["energy"]]
    for group, truth in TRUTH.items():
        std, value = min(
            (float(row["energy_std"]), float(row["energy"])) for row in known if row["group"] == group
        )
        assert std < 1 and abs(value - truth) < 5.5 * std
    enrolled = {row["label"]: row for row in rows(tmp_path / "enrolled.csv")}
    assert len(enrolled) == 61
    assert (enrolled["home-0"]["state"], enrolled["home-0"]["group"]) == ("enrolled", "north")
    assert len(re.findall(rf"^{enrolled['home-0']['participant']},\d+,", printed, re.MULTILINE)) >= 1
