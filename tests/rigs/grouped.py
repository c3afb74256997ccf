"""A site whose study has groups and no matrices, with real participants, local or masked."""

import json
from contextlib import ExitStack, contextmanager

from dpfilter.results.json_rows import json_groups, json_row
from dpfilter_sdk import Study
from rigs.masked import Helper, grouped
from rigs.site import Site, admin, command, level, with_helper

ODD = '=1+1,"é" 北'  # a formula, CSV's own signs, and other scripts


def tuning(*groups):
    """The `level` study without its matrices."""
    return grouped(*groups) if groups else Study.loads(grouped("x").text.replace('groups = ["x"]\n', ""))


def as_json(step, estimate):
    """Every number, exactly."""
    return json_row(step, 1.0, estimate) | {"groups": json_groups(estimate)}


class Fleet:
    def __init__(self, site, helper, stack):
        self.site, self.devices, self._helper, self._stack = site, [], helper, stack

    def join(self, *groups):
        for group in groups:
            self.devices.append(self.site.participant(f"device{len(self.devices)}", group=group))
            self._stack.callback(self.devices[-1].close, 0)

    def run(self, steps, silent=()):
        """Device i reads about 10 i."""
        for step in steps:
            for i, device in enumerate(self.devices):
                if i not in silent:
                    device.report([10.0 * i + step % 3], step + 0.5)
        assert all(device.flush(60) for device in self.devices)
        self.site.close(steps[-1])

    def retune(self, study):
        self.site.study = with_helper(study, self._helper.table) if self._helper else study
        (path := self.site.root / "next.toml").write_text(self.site.study.text, encoding="utf-8")
        admin(self.site, "retune", path)

    def printed(self, name, *flags):
        return [
            json.loads(line) for line in command(name, self.site.folder.path, "--json", *flags).splitlines()
        ]


@contextmanager
def fleet_at(root, study=None, log=None, masked=False, **settings):
    with ExitStack() as stack:
        study = study or level()
        helper = stack.enter_context(Helper(root, study)) if masked else None
        if helper:
            study, settings = helper.study, settings | {"helper_token": helper.token}
        yield Fleet(stack.enter_context(Site(root, study, log, **settings)), helper, stack)
