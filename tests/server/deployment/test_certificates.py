"""An operator's own certificate is taken only if a device could connect with it."""

import ipaddress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from dpfilter_sdk import InputError
from rigs.site import START, Site, admin

PEM = serialization.Encoding.PEM
LOOPBACK = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))


class Authority:
    def __init__(self, folder, name, parent=None):
        self.folder, self.key = folder, ec.generate_private_key(ec.SECP256R1())
        self.name, self.chain = x509.Name.from_rfc4514_string(f"CN={name}"), b""
        pem = (parent or self).sign(self.name, self.key, x509.BasicConstraints(True, None), 9)
        self.chain, self.file = pem if parent else b"", folder / f"{name}.pem"
        self.file.write_bytes(pem)

    def sign(self, subject, key, extension, days):
        now = datetime.now(UTC)
        dates = now - timedelta(days=9), now + timedelta(days=days)
        builder = x509.CertificateBuilder(self.name, subject, key.public_key(), 1, *dates)
        return builder.add_extension(extension, False).sign(self.key, hashes.SHA256()).public_bytes(PEM)

    def issue(self, key=None, host=LOOPBACK, days=9):
        key, path = key or ec.generate_private_key(ec.SECP256R1()), self.folder / "issued.pem"
        name = x509.Name.from_rfc4514_string("CN=server")
        secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        path.write_bytes(
            self.sign(name, key, x509.SubjectAlternativeName([host]), days) + self.chain + secret
        )
        return path


def test_a_certificate_that_devices_would_refuse_changes_nothing(tmp_path, capsys):
    ours = Authority(tmp_path, "ours")
    with Site(tmp_path, own_certificate=(ours.issue(), ours.issue(), ours.file)) as site:
        before = site.folder.certificates.server.read_bytes()
        for issuer, options in [
            (ours, {"key": ed25519.Ed25519PrivateKey.generate()}),
            (ours, {"key": ec.generate_private_key(ec.SECP521R1())}),
            (ours, {"host": x509.DNSName("elsewhere.invalid")}),
            (ours, {"days": -1}),
            (Authority(tmp_path, "another"), {}),
        ]:
            path = issuer.issue(**options)
            admin(site, "rotate-certificate", "--cert", path, "--key", path, status=2)
            (line,) = capsys.readouterr().err.splitlines()
            assert "could not connect" in line and site.folder.certificates.server.read_bytes() == before
        for key in (rsa.generate_private_key(65537, 2048), ec.generate_private_key(ec.SECP384R1())):
            path = ours.issue(key)
            admin(site, "rotate-certificate", "--cert", path, "--key", path)
            with site.participant(type(key).__name__) as me:
                me.report([1.0], at=START)
                assert me.flush(30)


@pytest.mark.parametrize("intermediate", [False, True])
def test_init_tries_a_certificate_whose_authority_only_devices_know(tmp_path, intermediate):
    issuer = Authority(tmp_path, "root")
    issuer = Authority(tmp_path, "intermediate", issuer) if intermediate else issuer
    path = issuer.issue(ed25519.Ed25519PrivateKey.generate())
    with pytest.raises(InputError, match="could not connect"):
        Site(tmp_path, own_certificate=(path, path, None))
    assert Site(tmp_path, own_certificate=(issuer.issue(), path, None)).folder.certificates.server.exists()
