"""A key crosses the broker encrypted for one agent, so that no queue or log ever holds it."""

import base64

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from consnap_agent.keys.keyring import WrappingKey

_BITS = 3072
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)


class Recipient:
    """Its private key never leaves the process."""

    def __init__(self) -> None:
        self._key = rsa.generate_private_key(65537, _BITS)
        form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        self.public_key = self._key.public_key().public_bytes(*form).decode()

    def open(self, envelope: str) -> WrappingKey:
        return WrappingKey(self._key.decrypt(base64.b64decode(envelope), _OAEP))


def seal(key: WrappingKey, public_key: str) -> str:
    recipient = serialization.load_pem_public_key(public_key.encode())
    if not isinstance(recipient, rsa.RSAPublicKey) or recipient.key_size < _BITS:
        raise ValueError("that is no agent's key")
    return base64.b64encode(recipient.encrypt(key.secret, _OAEP)).decode()
