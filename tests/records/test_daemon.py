"""Files of records, posted to the publisher's daemon."""

import gzip

import httpx

from sparmatch_common.limits import LIMITS
from tests.support.parties import TOPIC, levels_of
from tests.support.servers import Server


def test_the_daemon_reads_files_as_publish_does(cli, feed, follower):
    server = Server(cli, "publisher", "serve", home=feed.home, daemon_token="the-daemon-token")

    def post(body, type="text/csv", **query):
        headers = {"Authorization": "Bearer the-daemon-token", "Content-Type": type}
        address = f"{server.address}/v1/topics/{TOPIC}/messages"
        return httpx.post(address, content=body, headers=headers, params=query, timeout=60)

    body = "Level;Note\r\n100,000;é\r\n".encode("cp1252")
    assert "--encoding" in post(body).text
    assert "--decimal" in post(body, "text/csv; charset=cp1252").text
    assert post(body, "text/csv; charset=cp1252", decimal="comma").status_code == 200
    assert post(gzip.compress(b'[{"level": 101}]'), "application/json").status_code == 200
    assert (
        "unpacks"
        in post(
            gzip.compress(b"level\n" + (b" " * 999 + b"\n") * (LIMITS.daemon_bytes // 999))
        ).text
    )
    assert levels_of(follower.drain()) == [100, 101]
