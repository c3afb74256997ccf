"""What the two packages show of themselves."""

import pytest

import dpfilter
import dpfilter_sdk


@pytest.mark.parametrize("package", [dpfilter, dpfilter_sdk])
def test_completion_finds_every_public_name(package):
    assert {*package.__all__, "__doc__"} <= set(dir(package))
