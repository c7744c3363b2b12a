format: 1
description: What a real srsenb can vary, one thing at a time, over the ZeroMQ radio.
topology: open5gs-zmq   # srsepc has no dedicated bearers
procedures: [talk-burst]
trials: 20
warmup: 1               # link adaptation takes a burst to settle
settings:
  listeners: 1

# At 28 dB the SNR is about 13 dB. Link adaptation loses no block there, and MCS 25 loses some. At 32 dB links fail.
configurations:
  rlc:
    description: The speech bearer's RLC mode with no HARQ to hide errors, on a clear path and on a weak one.
    settings: {radio.mcs: 25, radio.harq_tries: 1}
    sweep:
      radio.rlc_mode: [um, am]
      radio.attenuation_db: [0, 28]
  sr:
    description: How often a UE may ask for an uplink grant.
    sweep:
      radio.sr_period_ms: [5, 20, 80]
  harq:
    description: HARQ transmissions of each block, on a weak path.
    settings: {radio.mcs: 25, radio.attenuation_db: 28}
    sweep:
      radio.harq_tries: [1, 2, 8]
  mcs:
    description: A fixed downlink MCS in place of link adaptation.
    sweep:
      radio.mcs: [2, 20]
  mbms-mcs:
    description: The broadcast MCS, on a clear path and on a weak one.
    settings: {delivery: broadcast}
    sweep:
      radio.mbms_mcs: [2, 20]
      radio.attenuation_db: [0, 28]
  bearer:
    description: Speech on a dedicated bearer, or with the signalling on the default one.
    sweep:
      radio.dedicated_bearer: [true, false]
