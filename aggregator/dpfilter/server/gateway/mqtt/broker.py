"""Where the broker is, and how the gateway and the broker know each other."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from urllib.parse import urlsplit

from dpfilter_sdk import InputError
from dpfilter_sdk.transport.channel import is_loopback

PORTS = {"mqtt": 1883, "mqtts": 8883}
# OpenSSL's codes for certificates that break RFC 5280 in form, which only X509_V_FLAG_X509_STRICT refuses.
_STRICT_ONLY = {78, *range(80, 94)}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: bytes | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @property
    def exposed(self) -> bool:
        """Whether others on the network can read and change what is sent."""
        return not (self.tls or is_loopback(self.host))


def parse_url(url: str) -> tuple[str, int, bool]:
    """The host, the port, and whether to use TLS. No error quotes the URL, which may hold a password."""
    if "@" in url:
        raise InputError("--mqtt: other users can see a command line; use --username and --password-file")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", PORTS[parts.scheme] if parts.port is None else parts.port
        extra = parts.path.strip("/") or parts.query or parts.fragment
        plain = url.isprintable() and " " not in url
        if parts.scheme in PORTS and plain and host.encode("idna") and port and not extra:
            return host, port, parts.scheme == "mqtts"
    except (ValueError, KeyError):
        pass
    raise InputError("--mqtt: expected mqtts://HOST[:PORT], or mqtt://HOST[:PORT] without TLS")


def why_untrusted(error: ssl.SSLCertVerificationError) -> str:
    cure = (
        "; Python 3.13 and later need certificates that follow RFC 5280, so make the authority's and the "
        'broker\'s again as "Certificates" in docs/guides/mqtt.md shows'
    )
    return (
        f"its certificate is not trusted: {error.verify_message}{cure * (error.verify_code in _STRICT_ONLY)}"
    )


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    """It checks the broker's name, and trusts `ca` alone or else the system's authorities."""

    def locked() -> NoReturn:  # OpenSSL would ask at the terminal
        raise InputError(f"{key or certificate}: the key is encrypted; give one without a passphrase")

    if key and not certificate:
        raise InputError("--key needs --cert")
    for path in filter(None, (ca, certificate, key)):
        path.open("rb").close()  # OpenSSL's errors name no file
    try:
        context = ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{ca}: expected certificates in PEM") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, locked)
        except ssl.SSLError:
            raise InputError(
                f"{certificate}: expected a certificate in PEM, with its own key there or in --key"
            ) from None
    return context
