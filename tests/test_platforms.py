"""The client uses nothing that only Linux has. This imitates Windows; it is no substitute for running there."""

import pytest

from harness import run_script

PROGRAM = """
    import asyncio, concurrent.futures.process, os, select, signal, socket, subprocess, sys, sysconfig, tempfile

    import cloudpickle, tqdm.auto

    sysconfig.get_config_vars()
    for name in ("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"):
        sys.modules[name] = None
    for module, names in {
        os: "fork register_at_fork uname getuid geteuid getgid killpg setsid pipe2 sched_getaffinity fchmod "
        "pread pwrite memfd_create O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK O_PATH WNOHANG",
        select: "epoll poll",
        signal: "SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGUSR1 SIGWINCH alarm pthread_kill",
        socket: "recv_fds send_fds",
    }.items():
        for name in names.split():
            vars(module).pop(name, None)

    import scaler

    for name in ("ContainerManager", "PrivateSocket", "Replica", "Worker", "die_with_parent", "redirect_ports"):
        delattr(scaler._native, name)
    for name in scaler.__all__:
        getattr(scaler, name)

    app = scaler.App("elsewhere")

    @app.function(secrets=[scaler.Secret.from_dict({"WORD": "secret"})])
    def word():
        return os.environ["WORD"]

    @app.function()
    @scaler.asgi_app()
    def page():
        pass

    with scaler.Client(os.environ["ADDRESS"]) as client:
        print(client.submit(len, bytes(1 << 20)).result(), client.map(abs, [-1]), client.spawn(abs, -2).get())
        with scaler.Queue.ephemeral(client) as queue, scaler.Volume.ephemeral(client) as volume:
            queue.put(3)
            with volume.batch_upload() as batch:
                batch.put_file(__file__, "/copy.py")
            print(queue.get(), [entry.path for entry in volume.listdir("/")])
        with app.run(client=client):
            print(word.remote(), page.get_web_url().endswith("/page"))
"""


@pytest.mark.every_python
def test_the_client_works_without_what_windows_lacks(cluster, tmp_path):
    cluster.scheduler().expect("listening")
    cluster.manager()
    ended = run_script(PROGRAM, tmp_path, ADDRESS=cluster.address)
    assert ended.stdout == "1048576 [1] 2\n3 ['copy.py']\nsecret True\n", ended.stderr
