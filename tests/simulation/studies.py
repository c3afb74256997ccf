"""Studies for the simulation tests."""

from dpfilter_sdk import Study

# Everything at once: two models of different widths, a shared state, B D' not zero, and bounds.
# It forgets quickly, so a short run already holds many independent errors.
MIXED = """
format = 1
name = "mixed"
period = 1.0

[privacy]
epsilon = 2.0
delta = 1e-3

[estimate]
names = ["level"]
forget_after = 2

[shared]
states = ["weather"]
A = [[0.5]]
B = [[0.6]]
L = [[1]]
x0 = [1]
P0 = [[0.5]]

[models.small]
states = ["level"]
readings = ["level"]
rho = 0.5
bounds = [[-50, 50]]
A = [[0.4]]
B = [[1, 0]]
C = [[1]]
D = [[0.5, 0.5]]
H = [[1]]
L = [[1]]
x0 = [2]
P0 = [[1]]

[models.wide]
states = ["level", "trend"]
readings = ["a", "b"]
rho = 0.7
bounds = [[-50, 50], [-50, 50]]
A = [[0.3, 0.5], [0, 0.2]]
B = [[1, 0, 0], [0, 1, 0]]
C = [[1, 0], [0, 1]]
D = [[0, 0, 0.4], [0, 0.3, 0]]
H = [[1], [0]]
L = [[1, 0]]
x0 = [0, 0]
P0 = [[1, 1], [1, 1]]
"""

HELPER = f'\n[helper]\naddress = "127.0.0.1:1"\npublic_key = "09{"00" * 31}"\n'


def mixed(*replacements):
    text = MIXED
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return Study.loads(text)


def masked(study):
    """The study with masked trust. Nothing ever connects to its helper."""
    return Study.loads(study.text.replace("[privacy]", '[privacy]\ntrust = "masked"') + HELPER)


def events(*lines):
    return Study.loads(
        'format = 1\nname = "counts"\nperiod = 86400.0\n[privacy]\nepsilon = 1.0\ndelta = 1e-3\n'
        '[estimate]\nnames = ["cases"]\n[events]\n' + "\n".join(lines)
    )
