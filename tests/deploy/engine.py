"""Runs the services of a Compose file as containers, without a container engine.

Each has its own network, mount and process namespaces, its own user, and a read-only root that
holds only its own mounts. This checkout and its interpreter stand in for the image. The networks
meet at a bridge in a further namespace, so the machine's own network is never touched.
"""

import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from support import Process

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"

_DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
IMAGE_USER = re.search(r"^USER (\S+)", _DOCKERFILE, re.M)[1]
_WORKDIR = re.search(r"^WORKDIR (\S+)", _DOCKERFILE, re.M)[1]
_OWNED = re.findall(r"/\S+", re.search(r"^RUN install -d (.*)", _DOCKERFILE, re.M)[1])
_IMAGE_ENVIRONMENT = dict(
    pair.replace("$PATH", f"{Path(sys.executable).parent}:/usr/bin:/bin").split("=")
    for pair in re.search(r"^ENV (.*)", _DOCKERFILE, re.M)[1].split()
)
_SYSTEM = ["/bin", "/dev", "/etc/ld.so.cache", "/lib", "/lib64", "/usr/bin", "/usr/lib"]
_PYTHON = [sys.base_prefix, sys.prefix, *(p for p in sys.path if p.endswith("site-packages"))]
_IMAGE = [
    *((path, path) for path in [*_SYSTEM, *_PYTHON] if Path(path).exists()),
    *((ROOT / name,) * 2 for name in ("common", "proto", "rsnag", "server", "worker")),
    (DEPLOY / "prepare-demo.sh", "/opt/rsnag/bin/prepare-demo"),
]


def obstacle():
    """Why containers cannot be made here, if they cannot."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "making namespaces needs root on Linux"
    if missing := [tool for tool in ("ip", "unshare", "setpriv") if not shutil.which(tool)]:
        return f"making namespaces needs {' and '.join(missing)}"
    trial = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True, text=True)
    return f"namespaces are not allowed: {trial.stderr.strip()}" if trial.returncode else None


def load(name, **variables):
    """A Compose file, with ${NAME}, ${NAME:-default} and ${NAME:?complaint} filled in."""

    def value(match):
        return str(variables.get(match[1], match[3]) if match[2] == ":-" else variables[match[1]])

    def fill(node):
        if isinstance(node, dict):
            return {key: fill(item) for key, item in node.items()}
        if isinstance(node, list):
            return list(map(fill, node))
        return re.sub(r"\$\{(\w+)(:[-?])?([^}]*)\}", value, node) if isinstance(node, str) else node

    return fill(yaml.safe_load((DEPLOY / name).read_text()))


def mounts(service):
    """Its volumes as (source, target, read only)."""
    for volume in service.get("volumes", []):
        if isinstance(volume, str):
            source, target, *mode = volume.split(":")
            yield source, target, mode == ["ro"]
        else:
            yield volume["source"], volume["target"], volume.get("read_only", False)


class Engine:
    def __init__(self, folder):
        self.folder = folder
        self.injected = {}
        """Variables for every container that does not set them itself, as Docker's proxies are."""
        self._prefix = f"rsnag-{secrets.token_hex(4)}"
        self._namespaces, self._processes, self._services, self._ports = [], [], {}, {}
        (folder / "root").mkdir()
        (folder / "hosts").write_text("127.0.0.1 localhost\n")

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()
        for namespace in self._namespaces:
            subprocess.run(["ip", "netns", "delete", namespace])

    def create(self, compose, name, host=None):
        """Make a service's volumes and network. The others know it as `host`."""
        service, host = compose["services"][name], host or name
        binds = [(self._volume(compose, *mount[:2]), *mount[1:]) for mount in mounts(service)]
        for secret in service.get("secrets", []):
            binds.append((compose["secrets"][secret]["file"], f"/run/secrets/{secret}", True))
        self._services[host] = service, binds
        self._add_namespace(host)
        self._ip(host, "link set lo up")
        if service.get("network_mode") != "none":
            self._plug_in(host)

    def start(self, host):
        service, _ = self._services[host]
        command = service.get("command", [])
        words = shlex.split(command) if isinstance(command, str) else command
        return self.execute(host, *service["entrypoint"], *words)

    def is_healthy(self, host):
        kind, *command = self._services[host][0]["healthcheck"]["test"]
        assert kind == "CMD"
        return self.execute(host, *command).finish() == 0

    def set_link(self, host, state):
        self._ip("switch", f"link set {self._ports[host]} {state}")

    def execute(self, host, *command):
        script = self._script(*self._services[host], command)
        isolate = ["unshare", "--mount", "--pid", "--fork", "--kill-child"]
        self._processes.append(
            Process(
                ["ip", "netns", "exec", f"{self._prefix}-{host}", *isolate, "sh", "-ec", script],
                self.folder / f"{len(self._processes)}-{host}.log",
            )
        )
        return self._processes[-1]

    def _script(self, service, binds, command):
        """Builds the root and runs the command in it. The shell stays, as the init process."""
        root = self.folder / "root"
        steps = [["umask", "022"], ["mount", "-t", "tmpfs", "-o", "mode=755", "root", root]]
        steps.append(["mkdir", f"{root}/proc", f"{root}{_WORKDIR}"])
        steps.append(["mount", "-t", "proc", "proc", f"{root}/proc"])
        for path in service.get("tmpfs", []):
            steps.append(["mount", "--mkdir", "-t", "tmpfs", "tmpfs", f"{root}{path}"])
        image = [(*pair, True) for pair in [*_IMAGE, (self.folder / "hosts", "/etc/hosts")]]
        for source, target, read_only in image + binds:
            inside = f"{root}{target}"
            is_folder = Path(source).is_dir()
            steps.append(
                ["mkdir", "-p", inside] if is_folder else ["install", "-D", "/dev/null", inside]
            )
            steps.append(["mount", "--rbind", "-o", "ro" if read_only else "rw", source, inside])
        if service.get("read_only"):
            steps.append(["mount", "-o", "remount,ro", root])
        user, group = service.get("user", IMAGE_USER).split(":")
        become = ["setpriv", "--reuid", user, "--regid", group, "--clear-groups", "--no-new-privs"]
        variables = {**_IMAGE_ENVIRONMENT, **self.injected, **service.get("environment", {})}
        environment = ["env", "-i", "-C", _WORKDIR, *map("=".join, variables.items())]
        steps += [["chroot", root, *become, *environment, *command], ["exit"]]
        return "\n".join(shlex.join(map(str, step)) for step in steps)

    def _volume(self, compose, source, target):
        """A new volume belongs to the owner of its mount point in the image, or else to root."""
        if source.startswith(("/", "../")):  # only the files in hosts/ have relative paths
            return (DEPLOY / "hosts" / source).resolve()
        assert source in compose["volumes"]
        (path := self.folder / source).mkdir(exist_ok=True)
        path.chmod(0o755)
        if target in _OWNED:
            os.chown(path, *map(int, IMAGE_USER.split(":")))
        return path

    def _plug_in(self, host):
        if not self._ports:
            self._add_namespace("switch")
            self._ip("switch", "link add name hub up type bridge")
        number = len(self._ports) + 1
        self._ports[host], address = f"port{number}", f"10.70.0.{number}"
        peer = f"peer name eth0 netns {self._prefix}-{host}"
        self._ip("switch", f"link add name port{number} up master hub type veth {peer}")
        self._ip(host, f"address add {address}/24 dev eth0")
        self._ip(host, "link set eth0 up")
        with (self.folder / "hosts").open("a") as hosts:
            hosts.write(f"{address} {host}\n")

    def _add_namespace(self, host):
        subprocess.run(["ip", "netns", "add", f"{self._prefix}-{host}"], check=True)
        self._namespaces.append(f"{self._prefix}-{host}")

    def _ip(self, host, command):
        subprocess.run(["ip", "-n", f"{self._prefix}-{host}", *command.split()], check=True)
