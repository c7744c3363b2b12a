format: 1
description: srsRAN 4G's core, eNodeB, MBMS gateway and UEs over a simulated radio, inside network namespaces.

plmn: {mcc: "001", mnc: "01"}

settings:
  clock: radio   # the radio runs slower than real time, and everything is timed by its samples
  listeners: 1   # each UE needs about half a core
  radio:
    prb: 15      # the narrowest cell that carries eMBMS

hosts:
  lab: {namespace: true}

nodes:
  epc: {driver: srsepc, host: lab, address: 192.0.2.1}
  enb: {driver: srsenb, host: lab, address: 192.0.2.2, dl_earfcn: 3350}
  mbms: {driver: srsmbms, host: lab, address: 192.0.2.3}
  air: {driver: zmq-broker, host: lab, address: 192.0.2.4}
  sip: {driver: sip-core, host: lab, address: 192.0.2.10}
  bmsc: {driver: bmsc, host: lab, address: 192.0.2.11}
  server: {driver: mcptt-server, host: lab, address: 192.0.2.12}

# Only as many UEs start as a campaign needs. Their keys are made up for each run.
ues:
  - driver: mcptt-client
    host: lab
    count: 8
    imsi: "001010000000001"
    subnet: 10.45.0.0/24
    modem: {driver: srsue}
