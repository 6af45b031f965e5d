import pytest

from pqm.protocol.keys import PathKeys

RELEASED = bytes.fromhex("8afd241a326ac50c506de809c9aa0ff571619cdd460ea9b24e62ed95a28bffa2")


@pytest.mark.parametrize("size", [4, 16, 32, 33, 80])
def test_a_derived_key_is_the_one_that_released_agents_derive(size):
    keys = PathKeys.from_secrets([bytes([hop]) * 32 for hop in range(3)], generation=7)
    key = keys.derive("seal", b"path id!", 2, 5, 9, size)
    assert (len(key), key[:32]) == (size, RELEASED[:size])
