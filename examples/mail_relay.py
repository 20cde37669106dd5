"""A mail relay that routes on headers that it cannot read. The broker is the relay.

The headers are the record, and the whole mail is the body.
"""

from email import message_from_bytes
from email.message import EmailMessage
from pathlib import Path
from tempfile import TemporaryDirectory

from sparmatch import Publisher, Schema, Subscriber, WithBody

ADDRESS = {"type": "string", "match": "like", "max_length": 40, "ascii": True, "ignore_case": True}
HEADERS = Schema.from_dict(
    {"fields": {"to": {"type": "string", "ignore_case": True}, "sender": ADDRESS}}
)
MAILBOXES = {
    "support": "\"to\" = 'help@shop.example'",
    "legal": "sender LIKE '%@court.example'",
}


def mail(sender: str, to: str, subject: str) -> WithBody:
    message = EmailMessage()
    message["From"], message["To"], message["Subject"] = sender, to, subject
    message.set_content("…")
    return WithBody({"sender": sender, "to": to}, message.as_bytes())


with (
    TemporaryDirectory() as homes,
    Publisher(Path(homes, "gateway")) as gateway,
    Subscriber(Path(homes, "office")) as office,
):
    gateway.create_topic("mail", HEADERS)
    invite = gateway.invite("mail")
    for mailbox, rule in MAILBOXES.items():
        office.subscribe(invite, mailbox, rule)
    gateway.publish(
        "mail",
        [
            mail("ana@home.example", "Help@shop.example", "My order is late"),
            mail("clerk@court.example", "info@shop.example", "Notice of hearing"),
            mail("ads@spam.example", "info@shop.example", "You have won"),
        ],
    )
    for mailbox in MAILBOXES:
        for message in office.receive(mailbox, drain=True):
            print(f"{mailbox}: {message_from_bytes(message.body)['Subject']}")
