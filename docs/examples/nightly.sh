#!/bin/sh
# One night's run, compared with the baseline, then the trend page. Exits with the run's status.
# Usage: nightly.sh RESULTS_DIR [OPTIONS FOR testbed run]...
set -u
results=$1
shift
# A night lasts from noon to noon, so that a restart after midnight resumes the same run.
night=$(date --date='12 hours ago' +%F)

if [ -e "$results/baseline" ] && [ "$(readlink "$results/baseline")" != "nights/$night" ]; then
    set -- --baseline "$results/baseline" "$@"
fi
testbed run "${CAMPAIGN:-nightly}" --out "$results/nights/$night" --resume --strict --wait 3600 "$@"
status=$?

# The first good night stays the baseline until someone moves the link: one that followed each night would hide a creep.
if [ $status = 0 ] && [ ! -e "$results/baseline" ]; then
    ln -sfn "nights/$night" "$results/baseline"
fi
# Even if nothing ran, so that CI never publishes an earlier night as tonight's.
ln -sfn "nights/$night" "$results/latest"
testbed report "$results/nights" --out "$results/trend.html"
exit $status
