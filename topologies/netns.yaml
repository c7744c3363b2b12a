format: 1
description: One process per node in Linux network namespaces, around the model of an LTE cell with eMBMS.

plmn: {mcc: "001", mnc: "01"}

settings:
  clock: wall

nodes:
  cell: {driver: netns-cell, address: 192.0.2.1}
  sip: {driver: sip-core, address: 192.0.2.10}
  bmsc: {driver: bmsc, address: 192.0.2.11}
  server: {driver: mcptt-server, address: 192.0.2.12}

# Only as many UEs start as a campaign needs.
ues:
  - {driver: mcptt-client, count: 65, imsi: "001010000000001", subnet: 10.45.0.0/16}
