"""Who may connect."""

import ipaddress
import socket
from collections.abc import Iterable
from typing import Any

from stream_recon.model.errors import ProtocolError
from stream_recon.server.tls import Tls, secured


class Access:
    """Admits the `peers`, which are addresses or networks like '10.0.0.0/24'; without any, this machine alone.

    With `tls`, connections are encrypted, and if it has an `authority`, a client needs a certificate from that.
    """

    def __init__(self, peers: Iterable[str] = (), tls: Tls | None = None) -> None:
        try:
            self._networks = [ipaddress.ip_network(peer) for peer in peers]
        except ValueError as error:
            raise ProtocolError(f"a peer is an address or a network, like 10.0.0.0/24: {error}") from error
        self._context = tls.for_server() if tls else None

    def check_listening(self, host: str) -> None:
        if not self._networks and not all(_address(found).is_loopback for found in _addresses_of(host)):
            raise ProtocolError(
                f"listening on {host or 'every address'} opens the server to other machines: "
                "name those that may connect with --allow-peer ADDRESS or --allow-peer NETWORK/BITS"
            )

    def allows(self, peer: str) -> bool:
        address = _address(peer)
        return any(address in network for network in self._networks) if self._networks else address.is_loopback

    def admit(self, client: socket.socket, address: tuple[Any, ...]) -> socket.socket:
        """The socket to use in place of `client`. A TLS handshake may take seconds."""
        if not self.allows(address[0]):
            raise ProtocolError(f"{address[0]} is not among the peers of --allow-peer")
        return secured(client, self._context) if self._context else client


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """An IPv6 socket shows an IPv4 peer as ::ffff:a.b.c.d."""
    address = ipaddress.ip_address(text)
    return getattr(address, "ipv4_mapped", None) or address


def _addresses_of(host: str) -> list[str]:
    try:
        return [str(found[4][0]) for found in socket.getaddrinfo(host or None, 0, flags=socket.AI_PASSIVE)]
    except (OSError, UnicodeError):
        return []  # Binding will fail too, and say why.
