# An example to copy and edit: every host, address, serial number and key in it is made up.
# docs/lab.md goes from a bare lab to a first result. `testbed validate` and `testbed render` contact nothing.
#
#   core ---- LAN ---- cell [SDR] == pads, splitter == attenuator ==+== [modem] ue-a
#                                                                   +== [SDR]   ue-b
#                                                                   +== [SDR] [SDR] ue-c
format: 1
description: An example lab with SSH hosts, where srsRAN drives USRPs, cabled through an attenuator to real UEs.

plmn: {mcc: "001", mnc: "01"}   # the test network, as on the SIM cards

settings:
  clock: wall
  radio:
    prb: 25   # 5 MHz

# Each needs key login, passwordless sudo, and this version of the testbed installed in `python`.
hosts:
  core: {ssh: lab@core.example.org, sudo: true, python: /opt/testbed/bin/python}
  cell: {ssh: lab@cell.example.org, sudo: true, python: /opt/testbed/bin/python}
  ue-a: {ssh: lab@ue-a.example.org, sudo: true, python: /opt/testbed/bin/python}
  ue-b: {ssh: lab@ue-b.example.org, sudo: true, python: /opt/testbed/bin/python}
  ue-c: {ssh: lab@ue-c.example.org, sudo: true, python: /opt/testbed/bin/python}

# The addresses are ones that the hosts already have on the LAN.
nodes:
  epc: {driver: srsepc, host: core, address: 192.0.2.1}   # `driver: open5gs` gives dedicated bearers
  mbms: {driver: srsmbms, host: core, address: 192.0.2.3}
  sip: {driver: sip-core, host: core, address: 192.0.2.10}
  bmsc: {driver: bmsc, host: core, address: 192.0.2.11}
  server: {driver: mcptt-server, host: core, address: 192.0.2.12}

  enb:
    driver: srsenb
    host: cell
    address: 192.0.2.2
    dl_earfcn: 3350   # 2680 MHz down, 2560 MHz up
    sdr:
      backend: uhd   # or soapy, bladerf
      serial: "3100001"   # as uhd_find_devices shows it
      band: 7
      tx_gain_db: 60
      rx_gain_db: 40
      clock: gpsdo   # or internal, external; the run stops if it does not lock
      arguments: {type: b200}
      # Without this nothing transmits. Write only what is true of your lab.
      transmit: &cabled
        setup: cabled   # or shielded, or licensed with a `licence`
        frequencies_mhz: [[2675, 2685], [2555, 2565]]   # downlink and uplink, edge to edge
        max_gain_db: 70

  attenuator:
    driver: attenuator-mini-circuits
    address: 192.0.2.30
    ues: {modem1: 1, ue2: 2, ue3: 3, ue4: 4}   # the channel in each UE's path
    base_db: 10   # good coverage; radio.attenuation_db is added to it
    max_db: 95    # no coverage
    # broadcast_lost_db: 48   # once you have found where MBMS fails and unicast still works

# The first UE talks, and only as many start as a campaign needs.
ues:
  # A modem can talk and listen by unicast. Only srsue can also listen by broadcast.
  - name: modem1
    driver: mcptt-client
    host: ue-a
    address: 10.45.0.2
    imsi: "001010000000001"
    k: "00112233445566778899aabbccddeeff"   # the SIM card's
    opc: "ffeeddccbbaa99887766554433221100"
    modem: {driver: modem-manager, imei: "001234567890128"}

  # srsue has no SIM card, so its keys are made up for each run.
  - name: ue2
    driver: mcptt-client
    host: ue-b
    address: 10.45.0.3
    imsi: "001010000000002"
    modem:
      driver: srsue
      sdr: {backend: uhd, serial: "3100002", tx_gain_db: 60, transmit: *cabled}

  # Radios on one host are told apart, and locked, by serial number.
  - name: ue3
    driver: mcptt-client
    host: ue-c
    address: 10.45.0.4
    imsi: "001010000000003"
    modem:
      driver: srsue
      sdr: {backend: uhd, serial: "3100003", tx_gain_db: 60, transmit: *cabled}

  - name: ue4
    driver: mcptt-client
    host: ue-c
    address: 10.45.0.5
    imsi: "001010000000004"
    modem:
      driver: srsue
      sdr: {backend: bladerf, serial: "0123456789abcdef0123456789abcdef", tx_gain_db: 40, transmit: *cabled}

# Phones and sealed handsets run their vendor's app against its server: see docs/handsets.md.
