"""From an invite and a plan to a subscription that is ready to be frozen and posted."""

import os

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sparmatch_common.keys import KEY_BYTES, Secret
from sparmatch_common.pairing.invite import Invite
from sparmatch_common.pairing.request import Request, agree_seed
from sparmatch_common.planning import Plan
from sparmatch_common.wire.messages import subscription_id
from sparmatch_subscriber.home import Subscription


def enrol(name: str, invite: Invite, identity: Secret, where: str, plan: Plan) -> Subscription:
    key = X25519PrivateKey.from_private_bytes(identity.reveal())
    request = Request(
        topic=invite.identity.id,
        schema_digest=invite.schema_digest,
        subscriber_key=key.public_key().public_bytes_raw(),
        nonce=os.urandom(KEY_BYTES),
        shape=plan.engine.shape,
        structure=plan.engine.structure,
        view=plan.filter.view,
    )
    sealed = request.seal(invite.secret)
    seed = agree_seed(key, invite.identity.exchange_key, invite.secret, subscription_id(sealed))
    return Subscription(
        name=name,
        invite=invite,
        schema=plan.filter.schema,
        where=where,
        shape=request.shape,
        view=request.view,
        structure=request.structure,
        request=sealed,
        seed=seed,
        program=plan.engine.compile(plan.filter),
    )
