"""What a sandbox can see: bubblewrap's arguments."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from scaler._environment import mounts, recipe
from scaler._environment.errors import IsolationError

_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64")
# The rest of /etc may hold a token or a key.
_SETTINGS = (
    *("alternatives", "fonts", "ld.so.cache", "localtime", "mime.types", "nsswitch.conf", "os-release", "protocols"),
    *("services", "ssl/certs", "ssl/openssl.cnf", "pki/ca-trust/extracted", "pki/tls/certs"),
)
_NETWORK_SETTINGS = ("hosts", "resolv.conf")
_FIRST_USER = 0x7000_0000


def own_user() -> int | None:
    """For root, a user that the sandbox has to itself. As root, even with no capability, it would own the devices."""
    with open("/proc/self/uid_map") as file:
        is_root = os.geteuid() == 0 and file.read().split() == ["0", "0", "4294967295"]
    return _FIRST_USER + os.getpid() if is_root else None


def furnish(root: str, user: int | None) -> None:
    """Adds the directories and the settings that programs expect."""
    for path in _SYSTEM:
        if os.path.lexists(root + path):
            raise IsolationError(
                f"a sandbox's {path} is the machine's, so its image cannot add there; use another path"
            )
    uid, gid = (user, user) if user else (os.geteuid(), os.getegid())
    for path in ("/etc", "/tmp", recipe.HOME):
        mounts.make_directory(root, path)
        os.chown(root + path, uid, gid)
    settings = {
        "passwd": f"sandbox:x:{uid}:{gid}::{recipe.HOME}:/bin/sh\n",
        "group": f"sandbox:x:{gid}:\n",
        "hosts": "127.0.0.1 localhost sandbox\n::1 localhost\n",
    }
    for name, text in settings.items():
        if not os.path.lexists(f"{root}/etc/{name}"):
            with open(f"{root}/etc/{name}", "w") as file:
                file.write(text)
                os.fchmod(file.fileno(), 0o644)


def make_workdir(root: str, workdir: str, user: int | None) -> None:
    """Comes before bubblewrap, which makes the directories above a mount as root, so that the sandbox cannot add there.

    What lies past a link, or among the machine's directories, is left for the agent, which sees it from inside.
    """
    if user is None:
        return

    path = ""
    for name in filter(None, os.path.normpath(f"/{workdir}").split("/")):
        path += f"/{name}"
        if path in _SYSTEM or os.path.islink(root + path) or os.path.isfile(root + path):
            return
        if not os.path.exists(root + path):
            os.mkdir(root + path)
            os.chmod(root + path, 0o755)
            os.chown(root + path, user, user)


def arguments(root: str, layer: str | None, binds: Sequence[mounts.Bind], user: int | None, network: bool) -> list[str]:
    listed = ["--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try", "--hostname", "sandbox"]
    listed += ["--as-pid-1", "--new-session", "--die-with-parent", "--cap-drop", "ALL"]
    listed += ["--unshare-user"] if user is None else ["--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
    listed += [] if network else ["--unshare-net"]
    listed += ["--bind", root, "/", "--proc", "/proc", "--dev", "/dev", "--perms", "1777", "--tmpfs", "/dev/shm"]
    for path in _SYSTEM:
        listed += ["--symlink", os.readlink(path), path] if os.path.islink(path) else ["--ro-bind-try", path, path]
    visible = [f"/etc/{name}" for name in (*_SETTINGS, *(_NETWORK_SETTINGS if network else ()))]
    for prefix in {sys.base_prefix, os.path.dirname(os.path.dirname(recipe.interpreter()))}:
        # Its other directories may be the user's own, as under ~/.local.
        visible += [] if f"{prefix}/".startswith("/usr/") else [f"{prefix}/{name}" for name in ("bin", "lib", "lib64")]
    visible += [f"{layer}/venv", f"{layer}/sources"] if layer else []
    for path in filter(os.path.exists, visible):
        listed += ["--perms", "755", "--dir", os.path.dirname(path), "--ro-bind", path, path]
    for bind in binds:
        listed += ["--perms", "755", "--dir", os.path.dirname(bind.path)]
        listed += ["--ro-bind" if bind.read_only else "--bind", bind.source, bind.path]
    return [*listed, "--chdir", "/"]
