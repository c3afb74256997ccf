"""The groups of the daemon that the tests of the HTTP side share."""

from rigs.site import START

MARKUP = "<img src=x onerror=alert(1)> & <b>co</b>"
QUOTED = '=1+1,"a\\n"} 7 #\\'  # a formula, and the signs of CSV, of a query and of Prometheus's format
ACCENTED, HEBREW = "Évry 北区", "רחוב הים"
FEEDERS = [*(f"feeder {i}" for i in range(996)), MARKUP, QUOTED, ACCENTED, HEBREW]

# How many report, and about what. The other groups are empty.
MEMBERS = {"feeder 9": (3, 10), "feeder 10": (1, 20), MARKUP: (2, 40), QUOTED: (1, 30), ACCENTED: (1, -10)}
LAST = START + 49
