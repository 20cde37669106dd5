"""The broker's one computation: interleave two shares and multiply."""

import numpy as np
from numpy.typing import NDArray

from sparmatch_common import native
from sparmatch_common.arrays import Bytes
from sparmatch_common.group.s5 import PAIR, PAIR_PRODUCT


def product(constants: Bytes, reads: Bytes) -> Bytes:
    """constants[0]·reads[0]·constants[1]·reads[1]·… for each row.

    The two are equally long. A row with a byte that is no element gives `POISON`.
    """
    if native.multiplies:
        products = np.empty(len(reads), np.uint8)
        native.kernels.product(native.rows(constants), native.rows(reads), products)
        return products
    pairs: NDArray[np.uint16] = reads.astype(PAIR, order="C")
    pairs <<= 8
    pairs |= constants
    while pairs.shape[1] > 1:
        elements = PAIR_PRODUCT.take(pairs)
        if elements.shape[1] % 2:
            # Zero is the identity.
            elements = np.concatenate((elements, np.zeros((len(pairs), 1), np.uint8)), axis=1)
        pairs = elements.view(PAIR)
    return PAIR_PRODUCT.take(pairs[:, 0])
