"""The clients' side of each protocol, by name. `deciders` has the broker's."""

from functools import lru_cache

from sparmatch_common.errors import InputError
from sparmatch_common.filters import Filter
from sparmatch_common.options import Options
from sparmatch_common.protocols.group import GroupProtocol
from sparmatch_common.protocols.interface import Protocol
from sparmatch_common.protocols.paper import Fsgp, Ofsgp, Ugp
from sparmatch_common.shape import PAPER_PROTOCOLS, Shape

PROTOCOLS: dict[str, type[Protocol]] = {
    "group": GroupProtocol,
    "ofsgp": Ofsgp,
    "fsgp": Fsgp,
    "ugp": Ugp,
}
CHOICES = ("auto", *PROTOCOLS)


@lru_cache(maxsize=64)
def protocol_for(shape: Shape) -> Protocol:
    return PROTOCOLS[shape.protocol](shape)


def choose_shape(filter: Filter, options: Options) -> Shape:
    if options.protocol not in CHOICES:
        raise InputError(
            f"There is no protocol {options.protocol!r}. Choose one of: {', '.join(CHOICES)}."
        )
    name = "group" if options.protocol == "auto" else options.protocol
    if options.depth is not None and name not in PAPER_PROTOCOLS:
        raise InputError(
            f"A depth is for the paper's protocols. Choose one ({', '.join(PAPER_PROTOCOLS)}), "
            "or leave the depth out."
        )
    return PROTOCOLS[name].shape_for(filter, options)
