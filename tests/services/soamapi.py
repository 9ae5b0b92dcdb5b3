"""A stand-in for Symphony's client library. Each session runs the service in a process of its own."""

import array
import os
import pickle
import subprocess
import sys

import cloudpickle


class SoamException(Exception):
    pass


class Message:
    pass


class SessionFlags:
    RECEIVE_SYNC = "sync"


class DefaultSecurityCallback:
    def __init__(self, user, password):
        self.user, self.password = user, password


class SessionCreationAttributes:
    def set_session_name(self, name):
        self.name = name

    def set_session_type(self, kind):
        self.kind = kind

    def set_session_flags(self, flags):
        self.flags = flags


class TaskSubmissionAttributes:
    def set_task_input(self, message):
        self.message = message


class _Stream:
    def __init__(self, data=b""):
        self.data = data

    def write_byte_array(self, values, offset, length):
        assert values.typecode == "b"
        self.data = values[offset : offset + length].tobytes()

    def read_byte_array(self, typecode):
        return array.array(typecode, self.data)


class _Output:
    def __init__(self, payload, error):
        self._payload, self._error = payload, error

    def is_successful(self):
        return self._error is None

    def get_exception(self):
        return SoamException(self._error)

    def populate_task_output(self, message):
        message.on_deserialize(_Stream(self._payload))


class _Session:
    def __init__(self):
        # Isolated, and so without the tests' modules.
        command, pipe = [sys.executable, "-I", __file__], subprocess.PIPE
        self._service = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | {"IN_SERVICE": "yes"})

    def send_task_input(self, attributes):
        attributes.message.on_serialize(stream := _Stream())
        pickle.dump(stream.data, self._service.stdin)
        self._service.stdin.flush()

    def fetch_task_output(self, count):
        try:
            return [_Output(*pickle.load(self._service.stdout)) for _ in range(count)]
        except EOFError:
            raise SoamException("the session has been aborted") from None

    def close(self):
        self._service.communicate()


class _Connection:
    def create_session(self, attributes):
        assert attributes.flags == SessionFlags.RECEIVE_SYNC
        return _Session()

    def close(self):
        pass


def initialize():
    pass


def uninitialize():
    pass


def connect(application, security):
    if application != "ScalerService":
        raise SoamException(f"the application {application} is not registered")
    return _Connection()


def _serve():
    while sys.stdin.buffer.peek(1):
        try:
            function, *arguments = cloudpickle.loads(pickle.load(sys.stdin.buffer))
            output = cloudpickle.dumps(function(*arguments)), None
        except Exception as error:
            output = None, repr(error)
        pickle.dump(output, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
