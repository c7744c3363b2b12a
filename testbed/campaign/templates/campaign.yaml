# yaml-language-server: $schema=schemas/campaign.schema.json
#
# A campaign says what to run, how often, and what is good enough.
#   testbed validate campaign.yaml     lists the points and the expected time
#   testbed run campaign.yaml          leaves a report in results/
format: 1
description: My first campaign.
topology: lab.yaml             # a file beside this one, or a shipped name; --topology overrides it

procedures: [talk-burst]       # `testbed list` shows them all
trials: 60                     # of each procedure at each point; a limit on p95 needs 59 to pass
seed: 1

settings:
  listeners: 3

# Every combination of these values is a point.
sweep:
  delivery: [unicast, broadcast]
  # radio.backhaul_ms: [10ms, 40ms]

# Named configurations compare things that are not a grid. Each is laid over the settings above.
# configurations:
#   mission-critical: {settings: {radio.qci: 65, radio.load: 0.9}}
#   best-effort: {settings: {radio.qci: 9, radio.load: 0.9}}

# Harm done in every trial.
# impairments:
#   - {tap: ue1, message: Floor Granted, action: drop, occurrences: [1]}
# coverage:
#   - {at_ms: 1 s, ue: ue2, broadcast: false}

# 3GPP TS 22.179's figures for KPI 1 and KPI 3.
limits:
  access_time: {p95_ms: 300}
  mouth_to_ear: {p95_ms: 300}
