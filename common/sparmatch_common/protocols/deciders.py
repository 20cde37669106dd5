"""The broker's side of each protocol, by name.

Nothing that this imports may handle seeds, filters or records.
"""

from collections.abc import Callable
from functools import lru_cache

from sparmatch_common.group.structure import shape_layout
from sparmatch_common.paper import lengths
from sparmatch_common.protocols.deciding import Decider
from sparmatch_common.protocols.multiplying import ProductDecider
from sparmatch_common.protocols.ungarbling import GarbledDecider
from sparmatch_common.shape import PAPER_PROTOCOLS, ProtocolName, Shape


def _paper_decider(shape: Shape) -> Decider:
    assert shape.depth is not None
    return ProductDecider(lengths.BY_PROTOCOL[shape.protocol](shape.record_bits, shape.depth))


_DECIDERS: dict[ProtocolName, Callable[[Shape], Decider]] = {
    "group": lambda shape: ProductDecider(shape_layout(shape).length),
    "garbled": GarbledDecider,
    **dict.fromkeys(PAPER_PROTOCOLS, _paper_decider),
}


@lru_cache(maxsize=1024)
def decider_for(shape: Shape) -> Decider:
    return _DECIDERS[shape.protocol](shape)
