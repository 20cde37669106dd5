"""Reports with attachments, of which each desk gets only those that concern it.

Neither the archive nor the broker learns what a desk is looking into. A filter is the desk's own
choice, and so no access control: reports that a desk may never see belong in another topic.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from sparmatch import Publisher, Schema, Subscriber

LABELS = Schema.from_dict(
    {
        "fields": {
            "region": {"type": "enum", "values": ["americas", "apac", "emea"]},
            "subjects": {"type": "tags", "values": ["energy", "fraud", "shipping"]},
            "written": {"type": "date", "min": "2020-01-01", "max": "2040-01-01"},
        }
    }
)
REPORTS = [
    ("Port delays", "emea", ["shipping"], "2026-03-02"),
    ("Fuel invoices", "emea", ["energy", "fraud"], "2026-03-09"),
    ("Card testing", "apac", ["fraud"], "2026-03-11"),
]

with (
    TemporaryDirectory() as homes,
    Publisher(Path(homes, "archive")) as archive,
    Subscriber(Path(homes, "desk")) as desk,
):
    archive.create_topic("reports", LABELS)
    need = "region = 'emea' AND 'fraud' IN subjects AND written >= '2026-01-01'"
    desk.subscribe(archive.invite("reports"), "fraud", need, protocol="garbled")
    for title, region, subjects, written in REPORTS:
        record = {"title": title, "region": region, "subjects": subjects, "written": written}
        archive.publish("reports", record, body=f"The text of {title}.".encode())
    for message in desk.receive("fraud", drain=True):
        print(f"{message.record['title']}: {message.body.decode()}")
