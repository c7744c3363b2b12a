# yaml-language-server: $schema=schemas/topology.schema.json
#
# A topology says what equipment exists. This one runs anywhere: its radio is a model.
# Swap in your own equipment one node at a time, and check each step with `testbed validate campaign.yaml`.
# `testbed list` shows the drivers, and the shipped topologies to copy from.
format: 1
description: My lab.

domain: example.org            # users are sip:NAME@domain
plmn: {mcc: "001", mnc: "01"}
groups: [fire, police]         # every UE is a member; procedures call the first

# The bench's own defaults. A campaign's settings and --set override them.
settings:
  radio.backhaul_ms: 10

nodes:
  cell: {driver: emulated-cell, address: 192.0.2.1}
  sip: {driver: sip-core, address: 192.0.2.10}
  bmsc: {driver: bmsc, address: 192.0.2.11}
  # If a node under test dies, the verdict is `fail`. For any other node it is `error`.
  server: {driver: mcptt-server, address: 192.0.2.12, under_test: true}

# The first UE talks. Only as many start as a campaign needs.
ues:
  # One UE for each row. srsRAN's user_db.csv can be named here as it is.
  - {driver: mcptt-client, subscribers: subscribers.csv, subnet: 10.45.0.0/24}
  # A pool, whose names, IMSIs and addresses count up.
  - {driver: mcptt-client, name: pool, count: 100, imsi: "001010000001001", subnet: 10.45.1.0/24}

# In a shared lab, hold a labgrid place for the length of each run.
# labgrid: {coordinator: "localhost:20408", place: mcptt-1}
