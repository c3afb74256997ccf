"""The routes and metrics of a running daemon, which has every part that adds one."""

import os
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from dpfilter.server.web import app
from dpfilter.server.web.page_files import page_files
from dpfilter.server.web.query import Query
from dpfilter_sdk.mechanisms.proved import proof_size
from rigs.masked import Helper, grouped
from rigs.processes import eventually
from rigs.site import START, Site


@cache
def served():
    """The parameters of each route, and the labels of each metric."""
    with tempfile.TemporaryDirectory() as folder:
        helper = Helper(Path(folder), grouped("north"), proofs=True)
        with helper, Site(Path(folder), helper.study, helper_token=helper.token) as site:
            with site.participant("honest", group="north") as me:
                me.report([1.0], at=START)
                assert me.flush(30)
            for _ in range(2):  # most of the reports, so that the estimate has a doubt
                _send_a_false_proof(site, helper)
            site.close(START)
            eventually(lambda: site.daemon.rejections.total)
            paths = {each.canonical for each in app._application(site.daemon).router.resources()}
            routes = {path: _parameters(site, path) for path in paths if path[1:] not in page_files()}
            texts = [_get(site, path) for path in routes if path.startswith("/metrics")]
    samples = (x for text in texts for family in text_string_to_metric_families(text) for x in family.samples)
    return routes, {each.name: set(each.labels) for each in samples if not each.name.startswith("process_")}


def _send_a_false_proof(site, helper):
    client = site.client(sealed_key=helper.seal(os.urandom(32)), group="north")
    client.send({START: 0.0}, values=[], proofs=[bytes(proof_size(site.study, "tank"))])


def _get(site, path):
    return site.get(path, site.folder.operator_token)[1]


def _parameters(site, path):
    """Those that the route looks for in a request."""
    asked, construct = set(), Query.__init__

    class Noting(dict):
        def __contains__(self, name):
            asked.add(name)
            return False

        def get(self, name):
            asked.add(name)

    def noting(query, *args):
        construct(query, *args)
        query._given = Noting()

    with mock.patch.object(Query, "__init__", noting):
        _get(site, path)
    return asked
