"""The two keyed stages that turn a packet's identity into a token: NH, then AES."""

from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from pqm.packets._parser import KEY_BYTES, MAX_BATCH
from pqm.packets.identity import Batch
from pqm.packets.memory import aligned

COLLISION_BOUND = 2.0**-64  # of stage one

_BLOCK = 16
_ZEROS = bytes(KEY_BYTES)
HASHER_BYTES = KEY_BYTES + 2 * _BLOCK * MAX_BATCH


class PacketHasher:
    """Both keys are 16 bytes. One hasher serves one thread."""

    def __init__(self, hash_key: bytes, prf_key: bytes) -> None:
        self._key = expand_key(hash_key)
        # One block in, one block out: AES as a PRF, which is what ECB computes.
        self._prf = Cipher(algorithms.AES(prf_key), modes.ECB()).encryptor()
        self._digests = aligned(_BLOCK * MAX_BATCH).data
        blocks = aligned(_BLOCK * (MAX_BATCH + 1))
        self._blocks = blocks.data
        self._tokens = blocks.view("<u8")[::2]

    def tokens(self, batch: Batch) -> NDArray[np.uint64]:
        """64 pseudorandom bits for each packet, valid until the next call."""
        batch.digest(self._key, self._digests)
        return self._second_stage(len(batch.records))

    def _second_stage(self, count: int) -> NDArray[np.uint64]:
        self._prf.update_into(self._digests[: _BLOCK * count], self._blocks)
        return self._tokens[:count]


def tokens_of(batch: Batch, hashers: Sequence[PacketHasher]) -> list[NDArray[np.uint64]]:
    """Each hasher's tokens. Fetching a large packet costs more than hashing it, and is shared."""
    batch.digest_all(tuple([part for each in hashers for part in (each._key, each._digests)]))
    return [hasher._second_stage(len(batch.records)) for hasher in hashers]


def expand_key(hash_key: bytes) -> NDArray[np.uint8]:
    """NH needs a key as long as the longest packet. As in UMAC, AES in counter mode makes it."""
    key = aligned(KEY_BYTES + _BLOCK)
    stream = Cipher(algorithms.AES(hash_key), modes.CTR(bytes(_BLOCK))).encryptor()
    stream.update_into(_ZEROS, key.data)
    return key[:KEY_BYTES]
