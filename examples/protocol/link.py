"""One authenticated link to a scheduler, as docs/protocol.md describes it. It needs pyzmq, pycapnp and blake3."""

import collections
import hmac
import os
import time
from pathlib import Path

import capnp
import zmq
from blake3 import blake3

SCHEMAS = Path(__file__).resolve().parents[2] / "protocol"
Frame = capnp.load(str(SCHEMAS / "link.capnp")).Frame

VERSION = 1
CREDIT = 4 << 20
FRAME_COST = 4096
PATIENCE_SECONDS = 30


class Link:
    def __init__(self, address, role, token):
        self._socket = zmq.Context.instance().socket(zmq.DEALER)
        self._socket.setsockopt(zmq.RECONNECT_IVL, -1)  # A new connection would need a new handshake.
        self._socket.setsockopt(zmq.LINGER, 1000)
        self._socket.connect(address)
        self._outbox, self._fragments = collections.deque(), []
        self._sent = self._acknowledged = self._received = self._reported = 0
        self._heartbeat_seconds = self._shake_hands(role, blake3(token.strip().encode()).digest()) / 3
        self._last_sent = self._last_heard = time.monotonic()

    def _shake_hands(self, role, key):
        """Returns how long the scheduler bears silence."""
        ours, patience = os.urandom(32), PATIENCE_SECONDS * 1000
        hello = {"version": VERSION, "role": role, "service": "scheduler", "nonce": ours, "patienceMs": patience}
        theirs = self._exchange({"hello": hello})["challenge"]["nonce"]
        welcome = self._exchange({"proof": {"mac": blake3(b"dialler" + ours + theirs, key=key).digest()}})["welcome"]
        if not hmac.compare_digest(welcome.get("mac", b""), blake3(b"server" + ours + theirs, key=key).digest()):
            raise ConnectionError("the scheduler did not prove that it has the token")
        return welcome["patienceMs"] / 1000

    def _exchange(self, message):
        self._write([message])
        if not self._socket.poll(PATIENCE_SECONDS * 1000):
            raise ConnectionError("the scheduler did not answer")
        (reply,) = decode(self._socket.recv())[1]
        return reply

    def send(self, **message):
        """Queues one message, such as `send(open={"client": 7})`. `receive` sends it."""
        self._outbox.append(message)

    def receive(self):
        """Yields the name and the body of each message, and meanwhile keeps the link alive."""
        while True:
            self._flush()
            if self._socket.poll(int(self._heartbeat_seconds * 500)):
                for message in self._read():
                    yield from message.items()
            elif time.monotonic() - self._last_heard > PATIENCE_SECONDS:
                raise ConnectionError("the scheduler has fallen silent")

    def close(self):
        self._write([{"goodbye": {"farewell": "leaving"}}])
        self._socket.close()
        zmq.Context.instance().term()

    def _flush(self):
        while self._outbox and self._sent - self._acknowledged < CREDIT:
            self._sent += self._write([self._outbox.popleft()]) + FRAME_COST
        is_due = time.monotonic() - self._last_sent >= self._heartbeat_seconds / 2
        if is_due or self._received - self._reported >= CREDIT // 4:
            self._write([])

    def _write(self, messages):
        data = Frame.new_message(received=self._received, messages=messages).to_bytes()
        self._socket.send(data, zmq.DONTWAIT)
        self._reported, self._last_sent = self._received, time.monotonic()
        return len(data)

    def _read(self):
        data = self._socket.recv()
        self._last_heard = time.monotonic()
        self._acknowledged, messages = decode(data)
        if messages:
            self._received += len(data) + FRAME_COST
        if messages and (fragment := messages[0].get("fragment")):
            self._fragments.append(fragment["data"])
            if not fragment["last"]:
                return []
            whole, self._fragments = b"".join(self._fragments), []
            return decode(whole)[1]
        return messages


def decode(data):
    """A frame's acknowledgement and its messages, as dicts that leave out what is not set."""
    with Frame.from_bytes(data, traversal_limit_in_words=len(data)) as frame:
        received, messages = frame.received, [message.to_dict() for message in frame.messages]
    for message in messages:
        if goodbye := message.get("goodbye"):
            raise ConnectionError(f"the scheduler said goodbye ({goodbye['farewell']}): {goodbye.get('reason', '')}")
    return received, messages
