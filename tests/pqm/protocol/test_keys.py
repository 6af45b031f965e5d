import struct

import pytest

from pqm.protocol.keys import PathKeys, derive_key


@pytest.mark.parametrize("size", [4, 16, 32, 33, 80])
def test_a_derived_key_is_the_one_that_the_librarys_hkdf_gives(size):
    keys, context = (
        PathKeys.generate(3, generation=7),
        b"path id!" + struct.pack(">IBQQ", 7, 2, 5, 9),
    )
    expected = derive_key(keys.secrets[2], "seal", context, size)
    assert keys.derive("seal", b"path id!", 2, 5, 9, size) == expected
