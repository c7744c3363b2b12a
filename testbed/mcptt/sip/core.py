"""The SIP core: a registrar with digest, and a stateless proxy between UEs and the MCPTT server.

As in IMS, a UE is challenged when it registers and is then known by the address that it registered from.
"""

import hashlib
import hmac
from dataclasses import dataclass, field, replace

from testbed.mcptt.runtime import Runtime
from testbed.mcptt.sip import digest
from testbed.record.errors import WireError
from testbed.record.observation import Address
from testbed.wire.sip import Header, SipMessage, parse_number, parse_sip, parse_uri, parse_via, split_address

_LONGEST_REGISTRATION = 600_000
_NONCE_SECONDS = 300


@dataclass(frozen=True)
class SipCoreConfig:
    domain: str
    server: Address
    passwords: dict[str, str] = field(repr=False)
    """By the user part of the URI."""
    port: int = 5060


@dataclass(frozen=True)
class _Binding:
    contact: str
    source: Address
    expires: float


class SipCore:
    def __init__(self, runtime: Runtime, config: SipCoreConfig) -> None:
        self._runtime = runtime
        self._config = config
        self._bindings: dict[str, _Binding] = {}
        self._nonce_key = runtime.rng.randbytes(16)

    async def start(self) -> None:
        self._socket = self._runtime.network(None).open(self._config.port, self._received)
        self._host = "{}:{}".format(*self._socket.local)

    async def stop(self) -> None:
        self._bindings.clear()

    def _received(self, data: bytes, source: Address) -> None:
        message = parse_sip(data)
        if message.status:
            self._return_response(message)
        elif message.method == "REGISTER":
            self._register(message, source)
        else:
            self._forward(message, source)

    def _reply(self, request: SipMessage, source: Address, status: int, *headers: Header) -> None:
        if request.method != "ACK":
            response = request.response(status, headers)
            if not request.tag("To"):
                response = response.with_header("To", f"{request.need('To')};tag={_fingerprint(request)[:8]}")
            self._socket.send(response.to_bytes(), source)

    def _nonce(self, issued: str) -> str:
        return issued + hmac.digest(self._nonce_key, issued.encode(), "sha256").hex()[:24]

    def _register(self, request: SipMessage, source: Address) -> None:
        now = self._runtime.loop.time()
        user = parse_uri(request.identity("To")).user
        credentials = digest.parse_digest(request.get("Authorization") or "")
        nonce = credentials.get("nonce", "")
        if nonce != self._nonce(nonce[:8]) or now - int(nonce[:8], 16) > _NONCE_SECONDS:
            fresh = self._nonce(f"{int(now):08x}")
            self._reply(request, source, 401, digest.challenge(self._config.domain, fresh))
            return
        password = self._config.passwords.get(user)
        if password is None or not digest.is_right(credentials, password, "REGISTER"):
            self._runtime.log.info("refused the credentials of %s", user)
            self._reply(request, source, 403)
            return
        if value := request.get("Contact"):
            contact, parameters = split_address(value)
            asked = parse_number(parameters.get("expires") or request.get("Expires") or "3600", "Expires")
            self._bindings[user] = _Binding(contact, source, now + min(asked, _LONGEST_REGISTRATION))
        binding = self._binding(user)
        listed = [("Contact", f"<{binding.contact}>;expires={binding.expires - now:.0f}")] if binding else []
        self._reply(request, source, 200, *listed)

    def _binding(self, user: str) -> _Binding | None:
        binding = self._bindings.get(user)
        return binding if binding and binding.expires > self._runtime.loop.time() else None

    def _forward(self, request: SipMessage, source: Address) -> None:
        hops = parse_number(request.get("Max-Forwards") or "70", "Max-Forwards")
        if hops == 0:
            self._reply(request, source, 483)
            return
        onward = request.without("Route").with_header("Max-Forwards", str(hops - 1))
        if source == self._config.server:
            binding = self._binding(parse_uri(request.identity("To")).user)
            if binding is None:
                self._reply(request, source, 480)
                return
            onward, destination = replace(onward, uri=binding.contact), binding.source
        else:
            sender = request.identity("From")
            binding = self._binding(parse_uri(sender).user)
            if binding is None or binding.source != source:
                self._reply(request, source, 403)
                return
            onward, destination = (
                onward.with_header("P-Asserted-Identity", f"<{sender}>"),
                self._config.server,
            )
        if request.method in ("INVITE", "SUBSCRIBE", "NOTIFY"):
            onward = onward.prepend(("Record-Route", f"<sip:{self._host};lr>"))
        via = f"SIP/2.0/UDP {self._host};branch=z9hG4bK{_fingerprint(request)};back={source[0]}-{source[1]}"
        self._socket.send(onward.prepend(("Via", via)).to_bytes(), destination)

    def _return_response(self, response: SipMessage) -> None:
        ours, *others = response.all("Via")
        sent_by, parameters = parse_via(ours)
        host, _, port = parameters.get("back", "").partition("-")
        if sent_by != self._socket.local or not others or not 0 < parse_number(port, "port") < 65536:
            raise WireError("a response that we did not ask for")
        self._socket.send(response.with_header("Via", *others).to_bytes(), (host, int(port)))


def _fingerprint(request: SipMessage) -> str:
    """The same for a request, its repeats, its CANCEL and the ACK of its refusal."""
    return hashlib.sha256(f"{request.branch} {request.call_id} {request.cseq}".encode()).hexdigest()[:16]
