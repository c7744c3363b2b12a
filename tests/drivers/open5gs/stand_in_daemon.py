"""What the UPF, MME and SMF do that a log cannot replay. Usage: stand_in_daemon.py DAEMON PAGES, in the run's folder"""

import fcntl
import http.server
import os
import re
import socket
import struct
import sys
from pathlib import Path

TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
daemon, pages = sys.argv[1], Path(sys.argv[2])
configuration = Path(f"{daemon}.yaml").read_text()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write((pages / self.path[1:].partition("?")[0]).read_bytes())

    def log_message(self, *arguments):
        pass


if daemon == "upf":
    name = re.search(r"dev: (\S+)", configuration)[1]
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN_NO_PI))

    def run():
        while packet := os.read(device, 2000):
            print(f"a packet for {socket.inet_ntoa(packet[16:20])}", flush=True)

else:
    address, port = re.search(r"metrics:\s+server:\s+- address: (\S+)\s+port: (\d+)", configuration).groups()
    http.server.HTTPServer.server_bind = lambda server: server.socket.bind((address, int(port)))  # no DNS
    run = http.server.HTTPServer((address, int(port)), Handler).serve_forever
print(sys.stdin.read(), flush=True)
run()
