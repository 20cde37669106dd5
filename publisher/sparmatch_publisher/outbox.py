"""The outbox, which keeps one set of blinders from ever covering two records.

Blinders follow from the epoch and the sequence. So a message gets those two only here, in the
transaction that puts it on disk, and before any share of it is made. It keeps them through crashes
and retries. Wherever that could fail to hold, the topic moves to a new random epoch.
"""

import logging
import sqlite3
from dataclasses import dataclass

from sparmatch_common.encoding import ENCODING, UNICODE
from sparmatch_common.wire import frames
from sparmatch_common.wire.messages import Head
from sparmatch_publisher.claims import Claim
from sparmatch_publisher.home import Home, Topic, new_epoch
from sparmatch_publisher.runs import Run, split_keys

log = logging.getLogger("sparmatch")

_ENCODER = f"{ENCODING} {UNICODE}"


@dataclass(frozen=True)
class Frozen:
    ticket: int
    """Names the run for good, even if a new epoch gives it other sequences."""
    epoch: str
    first: int
    run: Run

    @property
    def last(self) -> int:
        return self.first + len(self.run) - 1


@dataclass(frozen=True)
class Counters:
    epoch: str
    frozen: int
    """The last sequence given to a message."""
    accepted: int
    """The last sequence that the broker has acknowledged."""


class Outbox:
    def __init__(self, home: Home, topic: Topic) -> None:
        self._file = home.file
        self._topic = topic
        self._recent: dict[int, Run] = {}
        """Saves opening again what was only just written."""

    def counters(self) -> Counters:
        query = "SELECT epoch, frozen, accepted FROM topics WHERE id = ?"
        return Counters(*self._file.read(query, self._topic.id)[0])

    def claim(self, key: str) -> Claim:
        return Claim(self._file, self._topic.id, key)

    def freeze(self, runs: list[Run], claim: Claim | None = None) -> list[Frozen]:
        """All of the runs or none, at consecutive sequences."""
        frozen = []
        with self._file.writing() as db:
            now = self.counters()
            last = now.frozen
            for run in runs:
                sizes = frames.pack_sizes([len(payload) for payload in run.payloads])
                place = (self._topic.id, now.epoch, last + 1, last + len(run), _ENCODER)
                ticket = db.execute(
                    "INSERT INTO outbox VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
                    (*place, b"".join(run.keys), sizes, b"".join(run.payloads)),
                ).lastrowid
                assert ticket is not None
                frozen.append(Frozen(ticket, now.epoch, last + 1, run))
                last += len(run)
            db.execute("UPDATE topics SET frozen = ? WHERE id = ?", (last, self._topic.id))
            made = (
                claim.write(db, frozen[-1].ticket, now.frozen + 1, last) if claim and runs else None
            )
        if claim and made:
            claim.made = made
        # Only after the commit: the ticket of a transaction that failed is given out again.
        self._recent.update((each.ticket, each.run) for each in frozen)
        return frozen

    def oldest(self) -> Frozen | None:
        with self._file.writing() as db:
            row = db.execute(
                "SELECT ticket, epoch, first, encoding FROM outbox WHERE topic = ? "
                "ORDER BY ticket LIMIT 1",
                (self._topic.id,),
            ).fetchone()
            for sent in list(self._recent):
                if row is None or sent < row["ticket"]:
                    del self._recent[sent]
            if row is None:
                return None
            ticket, epoch, first, encoding = row
            if encoding != _ENCODER:
                # After an upgrade the same record might encode to other bits.
                epoch = self._move_to_new_epoch(db, first - 1)
            run = self._recent[ticket] = self._recent.get(ticket) or self._reopen(db, ticket)
        return Frozen(ticket, epoch, first, run)

    def _reopen(self, db: sqlite3.Connection, ticket: int) -> Run:
        query = "SELECT keys, sizes, payloads FROM outbox WHERE ticket = ?"
        keys, sizes, payloads = db.execute(query, (ticket,)).fetchone()
        sealed = frames.split(payloads, frames.unpack_sizes(sizes))
        return Run.reopen(self._topic.schema, split_keys(keys), sealed)

    def reconcile(self, head: Head) -> None:
        """Takes in a head whose signature has been checked, and forgets what it covers.

        A head that this state never made shows that the state was restored from a backup.
        """
        id = self._topic.id
        with self._file.writing() as db:
            now = self.counters()
            added = db.execute("INSERT OR IGNORE INTO epochs VALUES (?, ?)", (id, head.epoch))
            overtaken = head.epoch != now.epoch and head.sequence > now.accepted
            foreign = added.rowcount == 1 or overtaken
            accepted = max(now.accepted, head.sequence)
            if not foreign:  # Otherwise these sequences may have gone to other messages.
                db.execute("DELETE FROM outbox WHERE topic = ? AND last <= ?", (id, head.sequence))
            if foreign or head.sequence > now.frozen:
                log.warning("This home is older than the topic's head. Starting a new epoch.")
                self._move_to_new_epoch(db, accepted)
            if accepted > now.accepted:
                db.execute("UPDATE topics SET accepted = ? WHERE id = ?", (accepted, id))

    def _move_to_new_epoch(self, db: sqlite3.Connection, last: int) -> str:
        """What waits in the outbox is numbered again, after `last`."""
        id = self._topic.id
        epoch = new_epoch(db, id)
        query = "SELECT ticket, last - first + 1 FROM outbox WHERE topic = ? ORDER BY ticket"
        for ticket, count in db.execute(query, (id,)).fetchall():
            db.execute(
                "UPDATE outbox SET epoch = ?, first = ?, last = ?, encoding = ? WHERE ticket = ?",
                (epoch, last + 1, last + count, _ENCODER, ticket),
            )
            last += count
        db.execute("UPDATE topics SET frozen = ? WHERE id = ?", (last, id))
        return epoch
