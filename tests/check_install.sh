#!/bin/sh
# Installs the committed project in three ways, outside the checkout, and runs each. Then upgrades release 1 to it.
set -eu
checkout=$PWD
release_1=25df848
python=$(cd "$(dirname "$PYTHON")" && pwd)/python
work=$(mktemp -d)
daemon=
trap '[ -z "$daemon" ] || kill "$daemon"; rm -rf "$work"' EXIT
cd "$work"
git clone -q "$checkout" source
"$python" -m pip wheel -q --no-deps -w wheels ./source ./source/client_sdk

install() {
    name=$1
    shift
    "$python" -m venv "$name"
    "$name/bin/pip" install -q "$@"
}

install wheel wheels/dpfilter-*.whl
wheel/bin/dpfilter demo --participants 20 --json
install git "git+file://$checkout"
git/bin/dpfilter demo --participants 20 --json

oldest=$(sed -n 's/^dependencies = //p' source/client_sdk/pyproject.toml | tr -d '[]",' | tr '>' '=')
# shellcheck disable=SC2086
install sdk wheels/dpfilter_sdk-*.whl $oldest
sdk/bin/python -c 'from importlib.util import find_spec; assert not find_spec("scipy") and not find_spec("dpfilter")'
wheel/bin/dpfilter init aggregator --study source/examples/studies/traffic.toml --address 127.0.0.1:0
wheel/bin/dpfilter serve aggregator 2>log &
daemon=$!
sdk/bin/python source/examples/embedded_participant.py aggregator/invite.toml state 3
test "$(wheel/bin/dpfilter export aggregator --reports | wc -l)" -eq 4
sleep 1
echo 412.0 | sdk/bin/dpfilter-report source/examples/studies/traffic.toml aggregator/invite.toml state
test "$(wheel/bin/dpfilter export aggregator --reports | wc -l)" -eq 5
wheel/bin/dpfilter-report --help >/dev/null
echo "All three installs work; the SDK ran with $oldest."

stop() {
    kill "$daemon"
    wait "$daemon"
    daemon=
}

stop
install first "git+file://$checkout@$(git -C source rev-parse $release_1)"
first/bin/dpfilter init old --study source/examples/studies/traffic.toml --address 127.0.0.1:0
first/bin/dpfilter serve old 2>log &
daemon=$!
first/bin/python source/examples/embedded_participant.py old/invite.toml old-state 3
first/bin/dpfilter watch old --count 4
stop
first/bin/dpfilter export old >estimates
first/bin/dpfilter export old --reports >reports
wheel/bin/dpfilter serve old 2>log &
daemon=$!
first/bin/python source/examples/embedded_participant.py old/invite.toml old-state 3
first/bin/python source/examples/embedded_participant.py old/invite.toml another-state 3
sdk/bin/python source/examples/embedded_participant.py old/invite.toml old-state 3
wheel/bin/dpfilter export old | head -n "$(wc -l <estimates)" | cmp - estimates
wheel/bin/dpfilter export old --reports >all-reports
head -n 4 all-reports | cmp - reports
test "$(wc -l <all-reports)" -eq 13
test "$(cut -d, -f1 all-reports | sort -u | wc -l)" -eq 3 # the header, and two participants
echo "Release 1's folders open whole, and its SDK reports to this daemon."
