"""The console in a real browser, the metrics and the logs."""

import json
import os
import re
import shutil
import subprocess

from prometheus_client.parser import text_string_to_metric_families

from tests.support.commands import PATIENCE
from tests.support.parties import Parties, levels
from tests.support.servers import Broker
from tests.support.tools import require

MARKUP = '<img src=x onerror="document.title=1"> & <b>bold'


def test_the_console_shows_names_as_text(private_broker, private_parties, tmp_path):
    browser = require(shutil.which("chromium"), "chromium is not installed")
    feed = private_parties.feed(topic=MARKUP)
    followers = [private_parties.follower(feed, protocol=name) for name in ("group", "garbled")]
    feed.publish(levels(101, 2, 3))

    def page(token):
        return subprocess.run(
            [
                *(browser, "--headless", "--disable-gpu", "--no-first-run", "--disable-sync"),
                *(
                    "--disable-background-networking",
                    "--disable-component-update",
                    "--disable-quic",
                ),
                *["--no-sandbox"] * (os.geteuid() == 0),
                f"--user-data-dir={tmp_path / token[:8]}",
                f"--screenshot={tmp_path / 'console.png'}",
                *("--window-size=1100,620", "--virtual-time-budget=3500", "--dump-dom"),
                f"{private_broker.address}/console#token={token}",
            ],
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=True,
        ).stdout.partition("<script>")[0]

    refused = page(feed.token)
    assert "no operator's token" in refused and "bold" not in refused
    shown = page(private_broker.token("--operator"))
    assert "<h2>&lt;img src=x onerror=" in shown and "<img" not in shown and "<b>" not in shown
    assert "<title>sparmatch broker</title>" in shown
    assert "3 messages · 2 subscriptions" in shown and "interval 8, subset 2?" in shown
    assert all(follower.stored().id[:8] in shown for follower in followers)
    assert "Real bytes" in shown and re.search(r'<polyline id="plot" points="[\d.]+,', shown)


def test_the_console_loads_nothing_from_elsewhere(broker):
    with broker.http() as http:
        page = http.get("/console")
    assert page.headers["content-security-policy"].startswith("default-src 'none'")
    assert "http://" not in page.text and "https://" not in page.text


def test_metrics_and_json_logs(cli, tmp_path):
    broker = Broker(cli, "--limit", "deposit_bytes=1", log_format="json")
    with Parties(broker, tmp_path) as parties:
        feed = parties.feed(topic=MARKUP)
        id = parties.follower(feed, protocol="group").stored().id
        feed.publish(levels(101, 2, 3))
    with broker.http(broker.token("--operator")) as http:
        families = text_string_to_metric_families(http.get("/metrics").text)
    samples = {sample.name: sample for family in families for sample in family.samples}
    for name in ("topic_sequence", "topic_parked", "topic_backlog", "messages_accepted_total"):
        assert samples[f"sparmatch_{name}"].value == 3
    assert samples["sparmatch_topic_parked"].labels["name"] == MARKUP
    logged = [json.loads(line) for line in broker.log.read_text().splitlines()]
    assert [line["subscription"] for line in logged if line.get("event") == "subscribed"] == [id]
