"""Names for the arrays that cross module boundaries."""

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
"""Shares or group elements: one row a message."""

Bits = NDArray[np.uint8]
"""Encoded records: one row a record, one 0 or 1 an element."""
