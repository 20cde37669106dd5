"""The three HTTP services, as a client in another language meets them."""

import base64
import json
import re
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from types import SimpleNamespace

import pytest

from sparmatch_common.wire import frames
from sparmatch_common.wire.messages import DeliveryHeader
from tests.support.commands import PATIENCE, Commands
from tests.support.parties import NAME, SCHEMA_TOML, TOPIC, levels
from tests.support.servers import Server, events, problem

EVENTS = {"Accept": "text/event-stream"}


def delivery(frame):
    header, parts = frames.unpack(frame, DeliveryHeader)
    assert len(parts) == len(header.sequences)
    return header


@pytest.fixture
def at_broker(broker, follower):
    own = follower.stored()
    with broker.http(own.token) as http:
        http.base_url = f"{broker.address}/v1/subscriptions/{own.id}"
        yield http


@pytest.fixture(scope="module")
def daemons(broker, tmp_path_factory):
    """Both daemons on one home, where they make their own token."""
    with closing(Commands(tmp_path_factory.mktemp("daemons"))) as commands:
        home = commands.folder / "home"
        settings = {"home": home, "broker": broker.address, "token": broker.token()}
        roles = "publisher", "subscriber"
        servers = {role: Server(commands, role, "serve", **settings) for role in roles}
        assert all(server.address for server in servers.values())
        token = (home / "daemon.token").read_text().strip()
        yield SimpleNamespace(home=home, token=token, **servers)
        for server in servers.values():
            server.stop()


@pytest.fixture
def rest(daemons, tmp_path):
    """A topic and a subscription to `level >= 100`, made through the daemons."""
    name = tmp_path.name
    topic, subscription = f"/v1/topics/{name}", f"/v1/subscriptions/{name}"
    with (
        daemons.publisher.http(daemons.token) as pub,
        daemons.subscriber.http(daemons.token) as sub,
    ):
        pub.put(topic, content=SCHEMA_TOML).raise_for_status()
        invite = pub.post(f"{topic}/invites").json()
        new = {"invite": invite["invite"], "name": name, "where": "level >= 100"}
        sub.post("/v1/subscriptions", json=new).raise_for_status()
        yield SimpleNamespace(
            pub=pub,
            sub=sub,
            topic=topic,
            subscription=subscription,
            messages=f"{subscription}/messages",
            invite=invite,
            new=new,
            publish=lambda body: pub.post(f"{topic}/messages", json=body).raise_for_status(),
        )
        sub.delete(subscription)


def test_the_brokers_long_poll(at_broker, feed):
    assert delivery(at_broker.get("messages", params={"wait": 0.05}).content).through == 0
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(at_broker.get, "messages", params={"wait": PATIENCE})
        feed.publish(levels(100, 0, 101))
    header = delivery(waiting.result().content)
    assert (header.sequences, header.through, header.gaps) == ((1, 3), 3, ())
    assert delivery(at_broker.get("messages", params={"limit": 1}).content).sequences == (1,)
    assert at_broker.post("ack", json={"sequence": 1}).status_code == 204
    assert delivery(at_broker.get("messages").content).sequences == (3,)


def test_the_brokers_events_resume_and_end_with_the_subscription(at_broker, feed, follower):
    def summary(event):
        return event["id"], delivery(base64.b64decode(event["data"])).sequences

    feed.publish(levels(100, 101))
    with at_broker.stream("GET", "messages", headers=EVENTS) as response:
        assert summary(next(events(response))) == ("2", (1, 2))
    with at_broker.stream("GET", "messages", headers={**EVENTS, "Last-Event-ID": "1"}) as response:
        stream = map(summary, events(response))
        assert next(stream) == ("2", (2,))
        feed.publish(levels(0, 102))
        assert next(stream) == ("4", (4,))
        feed.client.revoke(TOPIC, follower.invite)
        assert list(stream) == [("4", ())]


def test_an_open_stream_does_not_hold_up_a_stop(private_parties):
    broker = private_parties.broker
    own = private_parties.follower(private_parties.feed(), name=NAME).stored()
    path = f"/v1/subscriptions/{own.id}/messages"
    with broker.http(own.token) as http, http.stream("GET", path, headers=EVENTS) as response:
        stream = events(response)
        next(stream)
        broker.stop()
        [last] = stream
    assert (last["event"], json.loads(last["data"])["status"]) == ("problem", 503)


def test_the_brokers_problems(broker, at_broker, feed, follower):
    assert "wait" in problem(at_broker.get("messages?wait=-1"), 422)
    assert "wait" in problem(at_broker.get("messages?wait=nan"), 422)
    assert "last-event-id" in problem(
        at_broker.get("messages", headers={"Last-Event-ID": "x"}), 422
    )
    assert "sequence" in problem(at_broker.post("ack", json={"sequence": "1"}), 422)
    assert "frame" in problem(at_broker.post("deposits", content=b"junk"), 400)
    assert problem(at_broker.get("nowhere"), 404)
    assert problem(at_broker.put("ack"), 405)
    topic = f"/v1/topics/{follower.stored().invite.identity.id}"
    with broker.http(feed.token) as http:
        assert "frame" in problem(http.post(f"{topic}/batches", content=b""), 400)
        assert "topic" in problem(http.get("/v1/topics/not-an-id"), 422)


def test_metrics_count_accepted_messages(broker, feed):
    def accepted():
        return float(re.search(r"(?m)^\w+accepted_total (.+)", http.get("/metrics").text)[1])

    with broker.http(broker.token("--operator")) as http:
        before = accepted()
        feed.publish(levels(1, 2, 3))
        assert accepted() == before + 3


@pytest.mark.parametrize(
    ("role", "path"),
    [
        ("broker", "/v1/topics/{topic}/batches"),
        ("publisher", "/v1/topics/{topic}/messages"),
        ("subscriber", "/v1/subscriptions/{name}/messages"),
    ],
)
def test_every_route_is_documented_and_guarded(broker, daemons, role, path):
    with (broker if role == "broker" else getattr(daemons, role)).http() as http:
        assert http.get("/healthz").json() == {"status": "ok"}
        assert "/openapi.json" in http.get("/docs").text
        page = http.get("/openapi.json")
        document = page.json()
        assert path in document["paths"]
        for reference in re.findall(r'"\$ref":"([^"]+)"', page.text):
            assert (
                reference.removeprefix("#/components/schemas/") in document["components"]["schemas"]
            )
        for open_to_all in ("/healthz", "/readyz", "/console"):
            document["paths"].pop(open_to_all, None)
        for template, operations in document["paths"].items():
            for method, operation in operations.items():
                assert operation["description"] and operation["security"]
                assert "application/problem+json" in operation["responses"]["4XX"]["content"]
                for headers in ({}, {"Authorization": "Bearer wrong"}):
                    url = re.sub(r"\{\w+\}", "0" * 32, template)
                    response = http.request(method, url, headers=headers)
                    # There the token is checked together with the body, which this lacks.
                    if not (headers and template == "/v1/topics/{topic}/subscriptions"):
                        assert problem(response, 401)
                        assert response.headers["www-authenticate"] == "Bearer"


def test_the_daemons_token_is_private(daemons):
    assert stat.S_IMODE((daemons.home / "daemon.token").stat().st_mode) == 0o600


def test_the_daemons_long_poll_and_acknowledgement(rest):
    def sequences(response):
        return [message["sequence"] for message in response.json()["messages"]]

    assert sequences(rest.sub.get(rest.messages, params={"wait": 0.05})) == []
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(rest.sub.get, rest.messages, params={"wait": PATIENCE})
        assert rest.publish({"level": 0}).json() == {"count": 1, "first": 1, "last": 1}
        rest.publish(levels(100, 101))
    assert sequences(waiting.result()) == sequences(rest.sub.get(rest.messages)) == [2, 3]
    rest.sub.post(f"{rest.subscription}/ack", json={"sequence": 2}).raise_for_status()
    assert sequences(rest.sub.get(rest.messages)) == [3]


def test_the_daemons_events_resume_and_acknowledge_nothing(rest):
    def summary(event):
        return event["id"], json.loads(event["data"])["record"]["level"]

    rest.publish(levels(100, 0, 101))
    resumed = {**EVENTS, "Last-Event-ID": "1"}
    with rest.sub.stream("GET", rest.messages, headers=resumed) as response:
        stream = events(response)
        assert summary(next(stream)) == ("3", 101)
        rest.publish(levels(102))
        assert summary(next(stream)) == ("4", 102)
        rest.pub.delete(f"{rest.topic}/invites/{rest.invite['id']}").raise_for_status()
        [last] = stream
        assert last["event"] == "problem" and "revoked" in last["data"]
    with rest.sub.stream("GET", rest.messages, headers=EVENTS) as response:
        assert [event["id"] for event in islice(events(response), 3)] == ["1", "3", "4"]
    assert "revoked" in problem(rest.sub.get(rest.messages, params={"after": 4}), 410)


def test_the_daemons_keep_every_digit_and_carry_bodies(rest):
    record = '{"level":100,"big":123456789012345678901234567890,"fine":0.10000000000000000001}'
    rest.pub.post(f"{rest.topic}/messages", content=record).raise_for_status()
    with_body = f'{{"record":{record},"body":"AP/+"}}'
    rest.pub.post(f"{rest.topic}/bodies", content=with_body).raise_for_status()
    response = rest.sub.get(rest.messages)
    assert response.text.count(record) == 2
    assert [message.get("body") for message in response.json()["messages"]] == [None, "AP/+"]


def test_the_daemons_problems(rest):
    pub, sub, messages = rest.pub, rest.sub, f"{rest.topic}/messages"

    def subscribe(**changes):
        body, headers = json.dumps({**rest.new, **changes}), {"Content-Type": "application/json"}
        return sub.post("/v1/subscriptions", content=body, headers=headers)

    for response, status, words in [
        (pub.post(messages, json=levels(100, 256)), 422, "Record 2, field 'level'"),
        (pub.post(messages, json=7), 422, "must be an object"),
        (pub.post(messages, content=b"{\xff"), 400, "JSON"),
        (pub.post(f"{rest.topic}/bodies", json={"record": {}, "body": "!"}), 400, "body"),
        (pub.post("/v1/topics/absent/messages", json={}), 404, "no topic"),
        (pub.put("/v1/topics/other", content="[fields"), 422, "TOML"),
        (pub.put(rest.topic, json={"fields": {"x": {"type": "bool"}}}), 409, "another schema"),
        (pub.delete(f"{rest.topic}/invites/absent"), 404, "no such invite"),
        (subscribe(name="other", where="levle = 1"), 422, "level"),
        (subscribe(name="other", where="colour = '\ud800'"), 422, ""),
        (subscribe(name="other", invite="hello"), 400, "not an invite"),
        (subscribe(name="other", slots=0), 422, "slots"),
        (subscribe(where="level = 1"), 409, "already a subscription"),
        (sub.post("/v1/subscriptions", data={"name": "x"}), 422, "Content-Type"),
        (sub.get("/v1/subscriptions/absent/messages", headers=EVENTS), 404, "no subscription"),
        (sub.post(f"{rest.subscription}/ack", json={"sequence": 9}), 422, "not been delivered"),
    ]:
        assert words in problem(response, status)
    assert sub.get(rest.messages).json() == {"messages": []}


def test_the_daemons_list_and_unsubscribe(rest):
    def reports(http, path):
        return [each for each in http.get(path).json() if each["name"] == rest.new["name"]]

    assert reports(rest.pub, "/v1/topics")[0]["subscriptions"] == 1
    assert reports(rest.sub, "/v1/subscriptions")[0]["stock"] > 0
    assert rest.sub.delete(rest.subscription).status_code == 204
    assert reports(rest.pub, "/v1/topics")[0]["subscriptions"] == 0
    assert reports(rest.sub, "/v1/subscriptions") == []


@pytest.mark.parametrize("size", [0, 100, 100_000])
def test_a_batch_of_any_size_needs_the_token_before_it_is_parsed(broker, size):
    with broker.http("spp_unknown") as http:
        reply = http.post(f"/v1/topics/{'0' * 32}/batches", content=bytes(size))
    assert "no publisher's token" in problem(reply, 401)
