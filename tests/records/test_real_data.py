"""Public data files with no schema: in one process, and through a running broker."""

import json

import pytest


@pytest.fixture(scope="module")
def cases(shared):
    lines = (shared / "cases/real-data.jsonl").read_text().splitlines()
    return list(map(json.loads, lines))


@pytest.mark.parametrize("line", range(10))
def test_match(cli, shared, cases, line):
    case = cases[line]
    flags = ["--reveal"] * case["reveal"]
    outcome = cli.run("match", shared / case["file"], "--where", case["filter"], *flags).ok()
    assert [found["row"] for found in outcome.lines] == case["rows"]


@pytest.mark.parametrize(
    ("line", "fields", "wishes"),
    [
        (2, "arr_delay,dep_delay", ()),
        (3, "CLOSE,DATE", ()),
        (5, "Market Cap,Price/Earnings", ()),
        (7, "knownRansomwareCampaignUse,vulnerabilityName", ("--like", "vulnerabilityName")),
        (9, "properties.felt,properties.type", ()),
    ],
)
def test_through_a_broker(cli, broker, shared, cases, tmp_path, line, fields, wishes):
    case, topic = cases[line], f"real-{line}"
    file, theirs = shared / case["file"], {"home": tmp_path / "subscriber"}
    own = {"home": tmp_path / "publisher", "broker": broker.address, "token": broker.token()}
    cli.run("topic", "create", topic, "--infer", file, *wishes, **own).ok()
    invite = cli.run("invite", topic, **own).ok().out.strip()
    flags = "--fields", fields, "--protocol", "garbled", *["--reveal"] * case["reveal"]
    cli.run("subscribe", invite, "--name", "s", "--where", case["filter"], *flags, **theirs).ok()
    cli.run("publish", topic, file, **own).ok()
    received = cli.run("receive", "s", "--drain", **theirs).ok()
    assert [message["sequence"] for message in received.lines] == case["rows"]
