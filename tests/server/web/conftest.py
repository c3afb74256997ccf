import shutil

import numpy as np
import pytest
from playwright.sync_api import Error, expect, sync_playwright

from rigs.feeders import FEEDERS, LAST, MEMBERS
from rigs.masked import grouped
from rigs.site import START, Site

# Left alone, Chromium looks up its maker's servers in the background.
LOOPBACK_ONLY = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="package")
def feeders(tmp_path_factory):
    """A daemon with 1,000 groups, and estimates up to the step `LAST`. Tests only read from it."""
    with Site(tmp_path_factory.mktemp("feeders"), grouped(*FEEDERS)) as site:
        rng, steps = np.random.default_rng(0), range(START, LAST + 1)
        for group, (size, level) in MEMBERS.items():
            for _ in range(size):
                site.client(group=group).send({step: level + rng.normal(0, 0.9) for step in steps})
        site.close(LAST)
        yield site


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=found, args=LOOPBACK_ONLY)
        except Error:
            if found:
                raise
            pytest.skip("Chromium is not installed")
        expect.set_options(timeout=30_000)
        yield browser
        browser.close()
