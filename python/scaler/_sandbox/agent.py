"""A sandbox's first process. It starts commands, and opens files and sockets, for the jail outside.

It runs from its text, and imports little, so that it starts at once. Nothing that it says is trusted: it answers only
with numbers and descriptors. A request is a list of descriptors: its arguments, a socket for answers, and any streams.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import marshal
import os
import resource
import select
import sys

_DESCRIPTOR_BYTES = 4
_FAILED_TO_START = 127


def answer(channel: _socket.socket, number: int, *descriptors: int) -> None:
    packed = b"".join(descriptor.to_bytes(_DESCRIPTOR_BYTES, sys.byteorder) for descriptor in descriptors)
    try:  # noqa: SIM105
        channel.sendmsg([b"%d" % number], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, packed)] if packed else [])
    except OSError:
        pass
    for descriptor in descriptors:
        os.close(descriptor)


def receive(control: _socket.socket) -> list[int]:
    _, extra, _, _ = control.recvmsg(1, _socket.CMSG_SPACE(5 * _DESCRIPTOR_BYTES), _socket.MSG_CMSG_CLOEXEC)
    return list(memoryview(extra[0][2]).cast("i")) if extra else []


def start(command: list[str], variables: dict[str, str], directory: str, streams: list[int], memory: int) -> int:
    """As a shell does, it reports a command that cannot be run by its status and on its error stream."""
    if pid := os.fork():
        return pid
    subject = directory
    try:
        os.setsid()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        for number in (_signal.SIGPIPE, _signal.SIGXFSZ, _signal.SIGINT):
            _signal.signal(number, _signal.SIG_DFL)
        os.chdir(directory)
        subject = command[0]
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
        os.execvpe(command[0], command, variables)
    except OSError as error:
        os.write(2, os.fsencode(f"{subject}: {error.strerror}\n"))
    finally:
        os._exit(_FAILED_TO_START)


def serve(control: _socket.socket, memory: int) -> None:
    signals, signalled = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    _signal.set_wakeup_fd(signalled, warn_on_full_buffer=False)
    _signal.signal(_signal.SIGCHLD, lambda *_: None)
    # The first process gets no signal from within its namespace unless it has a handler.
    _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
    poller = select.poll()
    poller.register(control, select.POLLIN)
    poller.register(signals, select.POLLIN)
    running: dict[int, _socket.socket] = {}
    while True:
        ready = dict(poller.poll())
        for pid, channel in running.items():
            # The jail shuts its end to have the command killed.
            if channel.fileno() in ready:
                poller.modify(channel, 0)
                for victim in (-pid, pid):
                    try:  # noqa: SIM105
                        os.kill(victim, _signal.SIGKILL)
                    except OSError:
                        pass
        if signals in ready:
            os.read(signals, 1 << 16)
            for pid, code in reap():
                if pid in running:
                    poller.unregister(running[pid])
                    answer(running[pid], code)
                    running.pop(pid).close()
        if control.fileno() in ready:
            if not (descriptors := receive(control)):
                return
            channel = _socket.socket(fileno=descriptors.pop(1))
            if (started := obey(channel, descriptors, memory)) is None:
                channel.close()
            else:
                running[started] = channel
                poller.register(channel, select.POLLIN)


def obey(channel: _socket.socket, descriptors: list[int], memory: int) -> int | None:
    """The first answer is 0, or the number of an error. Returns the id of the process that it started, if it did."""
    try:
        verb, *arguments = marshal.loads(os.pread(descriptors[0], os.fstat(descriptors[0]).st_size, 0))
        if verb == "open":
            answer(channel, 0, os.open(arguments[0], arguments[1] | os.O_NONBLOCK | os.O_NOCTTY, 0o666))
        elif verb == "socket":
            answer(channel, 0, _socket.socket(arguments[0]).detach())
        else:
            pid = start(arguments[0], arguments[1], arguments[2], descriptors[1:], memory)
            answer(channel, 0)
            return pid
    except OSError as error:
        answer(channel, error.errno or 1)
    finally:
        for descriptor in descriptors:
            os.close(descriptor)
    return None


def reap() -> list[tuple[int, int]]:
    ended = []
    try:
        while (found := os.waitpid(-1, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(found[1])
            ended.append((found[0], code if code >= 0 else 128 - code))
    except ChildProcessError:
        pass
    return ended


def main() -> None:
    descriptor, user, processes, memory = map(int, sys.argv[1:5])
    os.set_inheritable(descriptor, False)
    os.closerange(3, descriptor)
    os.closerange(descriptor + 1, 1 << 20)
    if user:
        os.setgroups([])
        os.setgid(user)
        os.setuid(user)
    most = resource.getrlimit(resource.RLIMIT_NPROC)[1]
    resource.setrlimit(resource.RLIMIT_NPROC, (processes if most < 0 else min(processes, most),) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.umask(0o022)
    os.makedirs(sys.argv[5], exist_ok=True)
    os.chdir(sys.argv[5])
    control = _socket.socket(fileno=descriptor)
    answer(control, 0, *(os.open(path, os.O_RDONLY) for path in ("/proc", "/dev", "/dev/shm")))
    serve(control, memory)


if __name__ == "__main__":
    main()
