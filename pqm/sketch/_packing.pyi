import numpy as np
from numpy.typing import NDArray

def pack(counters: NDArray[np.int32], /) -> bytes: ...
def unpack(counters: NDArray[np.int32], data: bytes, width: int, /) -> bool:
    """Fills the counters from their packed form, less its header. False if that does not fit."""
