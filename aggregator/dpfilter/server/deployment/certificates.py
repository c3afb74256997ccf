"""A private certificate authority and the server's certificate, in a folder's `tls/`.

Clients pin the authority, so the server's certificate can be replaced at any time. That one shares a
file with its key, so that a running daemon never sees half of a replacement.
"""

import ipaddress
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dpfilter_sdk import InputError
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.toml_file import read_text
from dpfilter_sdk.transport.channel import describe, open_channel

from .private_files import write_private

AUTHORITY_DAYS, SERVER_DAYS = 30 * 365, 825
_PEM = serialization.Encoding.PEM


class Certificates:
    def __init__(self, folder: Path) -> None:
        self.ca, self.ca_key, self.server = (
            folder / "tls" / name for name in ("ca.pem", "ca.key", "server.pem")
        )

    def trusted(self) -> str:
        """What clients should trust, in PEM; empty for the system's authorities."""
        return read_text(self.ca) if self.ca.exists() else ""

    def expiry(self) -> datetime:
        return _pair(self.server.read_bytes(), self.server).not_valid_after_utc

    def create(self, addresses: Iterable[str]) -> None:
        key, name = ec.generate_private_key(ec.SECP256R1()), _name("dpfilter authority")
        authority = (
            _builder(name, name, key, AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(
                x509.KeyUsage(False, False, False, False, False, True, True, False, False), critical=True
            )
            .sign(key, hashes.SHA256())
        )
        write_private(self.ca_key, _key_pem(key))
        write_private(self.ca, authority.public_bytes(_PEM))
        self.issue(addresses)

    def issue(self, addresses: Iterable[str]) -> None:
        """Give the server a new key, certified for these addresses and for loopback."""
        if not self.ca_key.exists():
            raise InputError(f"{self.ca_key} is not here; give your own with --cert and --key")
        signer = serialization.load_pem_private_key(self.ca_key.read_bytes(), None)
        assert isinstance(signer, ec.EllipticCurvePrivateKey)
        issuer = x509.load_pem_x509_certificate(self.ca.read_bytes()).subject
        hosts = dict.fromkeys(
            [*(split_address(each)[0] for each in addresses), "localhost", "127.0.0.1", "::1"]
        )
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _builder(_name("dpfilter server"), issuer, key, SERVER_DAYS)
            .add_extension(x509.SubjectAlternativeName(map(_alternative_name, hosts)), critical=False)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
            )
            .sign(signer, hashes.SHA256())
        )
        write_private(self.server, certificate.public_bytes(_PEM) + _key_pem(key))

    def adopt(self, addresses: Sequence[str], chain: Path, key: Path, ca: Path | None = None) -> None:
        """Use the operator's own certificate chain and key, if a device could connect with them."""
        pem = _certificates(chain) + key.read_bytes()
        _pair(pem, f"{chain} and {key}")
        trusted = _certificates(ca) if ca else self.trusted().encode()
        # This machine need not know the authorities that devices' systems do, so the chain stands in.
        roots = trusted or _certificates(chain)
        hosts = dict.fromkeys(split_address(address)[0] for address in addresses)
        if all(failures := [_handshake_failure(pem, roots, host) for host in hosts]):
            raise InputError(
                f"{chain}: devices could not connect with it. It must be valid now for {' or '.join(hosts)}, "
                "from the authority that they trust, with an RSA, P-256 or P-384 key. "
                f"A trial handshake gave {failures[0]}"
            )
        if ca:
            write_private(self.ca, trusted)
        write_private(self.server, pem)


def _handshake_failure(server_pem: bytes, roots: bytes, host: str) -> str | None:
    """Why a device that dials `host` and trusts `roots` would refuse this chain and key, if it would.

    It is tried on loopback, since gRPC's TLS takes fewer kinds of key than other libraries do.
    """
    with ThreadPoolExecutor(1) as thread:
        server = grpc.server(thread)
        try:
            port = server.add_secure_port(
                "127.0.0.1:0", grpc.ssl_server_credentials([(server_pem, server_pem)])
            )
        except RuntimeError:
            return "no connection: gRPC cannot serve with this key"
        server.start()
        try:
            options = [("grpc.ssl_target_name_override", host)]
            with open_channel(f"127.0.0.1:{port}", roots.decode(), options=options) as channel:
                channel.unary_unary("/dpfilter.Trial/Handshake")(b"", timeout=30)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:  # that answer came through the connection
                return describe(error)
        finally:
            server.stop(None).wait()
    return None


def _certificates(path: Path) -> bytes:
    """A file's certificates alone: a key beside them must not end up in an invite."""
    try:
        return b"".join(
            each.public_bytes(_PEM) for each in x509.load_pem_x509_certificates(path.read_bytes())
        )
    except ValueError:
        raise InputError(f"{path}: expected certificates in PEM") from None


def _pair(pem: bytes, source: object) -> x509.Certificate:
    try:
        certificate = x509.load_pem_x509_certificates(pem)[0]
        if certificate.public_key() == serialization.load_pem_private_key(pem, None).public_key():
            return certificate
    except (ValueError, TypeError, UnsupportedAlgorithm):
        pass
    raise InputError(f"{source}: expected a certificate and its own unencrypted key, in PEM")


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: int
) -> x509.CertificateBuilder:
    now, public = datetime.now(UTC), key.public_key()
    start, end = now - timedelta(days=2), now + timedelta(days=days)
    builder = x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number(), start, end)
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
