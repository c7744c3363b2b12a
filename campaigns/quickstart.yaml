format: 1
description: Access time and mouth-to-ear latency, by unicast and by broadcast.
topology: emulated
procedures: [talk-burst]
trials: 100
settings:
  listeners: 3
sweep:
  delivery: [unicast, broadcast]
limits:
  access_time: {p95_ms: 300}
  mouth_to_ear: {p95_ms: 300}
