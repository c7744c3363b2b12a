format: 1
description: One broadcast group with 200, then 2,000 listeners.
topology: emulated
procedures: [talk-burst]
trials: 5
settings:
  delivery: broadcast
  # Every listener is a real client whose frames are counted. This many also decode, and are captured.
  decoded_listeners: 8
sweep:
  listeners: [200, 2000]
