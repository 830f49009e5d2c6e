"""A site's key: a P-256 key with a certificate that it has signed itself. The plan pins the certificate."""

import base64
import hashlib
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Self, cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key

from lightning_vrlm.disk import writing

_MOST_BYTES = 2**14
_ECDSA = ec.ECDSA(hashes.SHA256())
# TLS signs with the same key. None of its messages has this prefix, so no signature of ours can serve in a handshake.
_SIGNED_PREFIX = b"vrlm-site "


@dataclass(frozen=True)
class PublicKey:
    """A site's certificate, as the plan lists it."""

    certificate: x509.Certificate

    @classmethod
    def parse(cls, line: str) -> Self:
        """Read the line that `vrlm-key` has printed, even if an editor or a mail program has wrapped it."""
        try:
            found = cls(x509.load_der_x509_certificate(base64.b64decode("".join(line.split()), validate=True)))
            found.host  # noqa: B018 (it raises for a certificate of another kind)
        except (ValueError, IndexError, x509.ExtensionNotFound):
            raise ValueError("It is not the whole line that `vrlm-key` prints.") from None
        return found

    @property
    def line(self) -> str:
        """The text that stands for this key in a plan."""
        return base64.b64encode(self.certificate.public_bytes(Encoding.DER)).decode()

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(Encoding.PEM)

    @property
    def fingerprint(self) -> str:
        return self.certificate.fingerprint(hashes.SHA256()).hex()[:32]

    def has_signed(self, message: bytes, signature: bytes) -> bool:
        try:
            cast("ec.EllipticCurvePublicKey", self.certificate.public_key()).verify(
                signature, _SIGNED_PREFIX + message, _ECDSA
            )
        except InvalidSignature:
            return False
        return True

    @property
    def host(self) -> str:
        """The name that TLS checks, in place of the address."""
        names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.DNSName)[0]


@dataclass(frozen=True, repr=False)
class PrivateKey:
    """A site's private key in PEM, with its certificate. It has no `repr`, which keeps it out of logs."""

    pem: bytes
    public: PublicKey

    @classmethod
    def generate(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        host = hashlib.sha256(str(key.public_key().public_numbers().x).encode()).hexdigest()[:16] + ".invalid"
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, host)])
        # It is valid at all times, so that no clock matters. A key is withdrawn by taking it out of the plan.
        span = datetime(1970, 1, 2, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
        certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *span)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), PublicKey(certificate))

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a key file. One that all users of the machine can open is refused."""
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES)
        try:
            key, certificate = load_pem_private_key(content, None), x509.load_pem_x509_certificate(content)
            if key.public_key() != certificate.public_key():
                raise ValueError
        except (ValueError, TypeError):
            raise ValueError(f"{path} is not a key that `vrlm-key` has made. Name another file.") from None
        if os.name == "posix" and path.stat().st_mode & 0o007:
            raise ValueError(f"Other users of this machine can open the key {path}. Give it the mode 600 with chmod.")
        return cls(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), PublicKey(certificate))

    def sign(self, message: bytes) -> bytes:
        """Sign a message that other sites will pass on in this site's name."""
        return self._key.sign(_SIGNED_PREFIX + message, _ECDSA)

    @cached_property
    def _key(self) -> ec.EllipticCurvePrivateKey:
        return cast("ec.EllipticCurvePrivateKey", load_pem_private_key(self.pem, None))

    def save(self, path: Path) -> None:
        """Write the key to a new file that only its owner can read."""
        with writing(path), open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(self.pem + self.public.pem)
