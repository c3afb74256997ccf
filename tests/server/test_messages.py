import json
import logging
import math

from dpfilter.server import messages


def test_a_log_line_is_strict_json_even_without_a_misfit(caplog):
    with caplog.at_level(logging.INFO, "dpfilter"):
        messages.event("untrusted", misfit=math.nan, delay=0.5)
    line = json.loads(messages._JsonLines().format(caplog.records[0]))
    assert (line["event"], line["misfit"], line["delay"]) == ("untrusted", None, 0.5)
