"""A plan, in words."""

from sparmatch.cli.shared import counted
from sparmatch_common.limits import LIMITS
from sparmatch_common.planning import Plan
from sparmatch_common.shape import Column


def explanation(plan: Plan) -> str:
    return "\n".join([f"Protocol: {plan.protocol}", "", *_secrecy(plan), "", *_cost(plan)])


def _secrecy(plan: Plan) -> list[str]:
    return [
        "The broker learns each verdict, each message's time and padded size, and this shape:",
        *(_columns(plan) if plan.engine.shape.columns else _circuit(plan)),
        "The broker does not learn the fields, operators or constants of the filter, unless it can",
        "know or guess the records: then the verdicts give the filter away.",
        "The publisher learns the shape, and no verdict.",
    ]


def _circuit(plan: Plan) -> list[str]:
    shape = plan.engine.shape
    lines = [f"  a circuit of depth {shape.depth}, on a record of {shape.record_bits} bits"]
    if plan.filter.options.depth is None:
        lines.append("That depth is the filter's own. Declare a larger one (--depth) to hide it.")
    return lines


def _columns(plan: Plan) -> list[str]:
    shape, encoder = plan.engine.shape, plan.filter.encoder
    described = [_column(column) for column in shape.columns]
    width = max(map(len, described))
    is_usual = shape.columns == encoder.columns and shape.alternatives == 1
    return [
        f"  {counted(shape.alternatives, 'alternative')}, each with a test on these columns "
        "(it is not told the names)",
        *(
            f"    {text:<{width}}  [{field.name}]"
            for text, field in zip(described, encoder.fields, strict=True)
        ),
        "This is the schema's own shape, which every filter within its sizes has."
        if is_usual
        else "This is larger than the schema's own shape: its sizes show, rounded up to 2, 4, 8...",
    ]


def _column(column: Column) -> str:
    parts = [f"{column.kind} of {counted(column.width, 'bit')}"]
    if column.nullable:
        parts.append("nullable")
    if column.kind != "subset":
        parts.append(counted(column.slots, "slot"))
    return ", ".join(parts)


def _cost(plan: Plan) -> list[str]:
    lines = [
        "Each message, matching or not, costs:",
        f"  publisher to broker   {plan.publisher_bytes:,} bytes, besides the payload",
        f"  subscriber to broker  {plan.subscriber_bytes:,} bytes",
    ]
    if plan.length is not None:
        lines.append(f"  the program has {plan.length:,} reads; under a pad, each takes 2 bytes")
    if plan.share_bytes > LIMITS.share_bytes:
        lines.append(
            f"That is over the {LIMITS.share_bytes:,} bytes that a broker takes by default."
        )
    return lines
