"""Mosquitto's clients: `file HOST PORT PATH` or `print HOST PORT`.

Each runs paho's loop in its one thread, which is faster than handing messages to another.
"""

import sys
from pathlib import Path

from harness import driven, workload
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTMessage, error_string

_TOPIC = "ticker"
_WINDOW = 1000


def publish_file(host: str, port: str, path: str) -> None:
    client, flying = Client(CallbackAPIVersion.VERSION2), 0

    def acknowledged(*_: object) -> None:
        nonlocal flying
        flying -= 1

    def turn() -> None:
        if code := client.loop():
            sys.exit(error_string(code))

    def settle(most: int) -> None:
        while flying > most:
            before = flying
            client.loop_read()  # Saves a `select` for each acknowledgement that is already here.
            if flying == before:
                turn()

    client.on_publish = acknowledged
    client.max_inflight_messages = 0  # Its own window walks the whole queue for each message.
    client.connect(host, int(port))
    while not client.is_connected():
        turn()
    with Path(path).open("rb") as file:
        for line in file:
            flying += 1
            client.publish(_TOPIC, line[:-1], qos=1)
            if flying == _WINDOW:
                settle(_WINDOW // 2)
    settle(0)
    client.disconnect()


def consume(host: str, port: str) -> None:
    def handle(_client: Client, _data: object, message: MQTTMessage) -> None:
        if workload.matches(record := workload.decode(message.payload)):
            driven.emit({"record": record})

    client = Client(CallbackAPIVersion.VERSION2, "bench", clean_session=False)
    client.on_message = handle
    client.on_connect = lambda *_: client.subscribe(_TOPIC, qos=1)
    client.on_subscribe = lambda *_: Path("ready").touch()
    client.connect(host, int(port))
    client.loop_forever()


if __name__ == "__main__":
    {"file": publish_file, "print": consume}[sys.argv[1]](*sys.argv[2:])
