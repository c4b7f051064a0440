"""Hosts made of Linux namespaces, each with its own name, address and shared memory.

They hang on a bridge in one more namespace, so nothing reaches this machine's own network. Each
lasts only as long as the process that holds it, which ends when the test's process does.
"""

import json
import shlex
import shutil
import subprocess

import launch
from cluster.jobs import IS_OPEN_MPI

_UNSHARE = ["unshare", "--net", "--uts", "--mount", "--ipc"]


def available():
    probe = [*_UNSHARE, "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
    tools = all(map(shutil.which, ["unshare", "nsenter", "ip"]))
    return tools and subprocess.run(probe, capture_output=True, timeout=60).returncode == 0


class Hosts:
    """node1, node2 and so on."""

    def __init__(self, count, folder):
        self.names = [f"node{number}" for number in range(1, count + 1)]
        self._holders = {}
        addresses = {name: f"10.77.0.{number}" for number, name in enumerate(self.names, 1)}
        table = folder / "hosts"
        table.write_text(
            "127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in addresses.items())
        )
        self._hold("switch", "ip link add name lan up type bridge")
        for name, address in addresses.items():
            pid = self._hold(
                name,
                f"echo {name} >/proc/sys/kernel/hostname && mount -t tmpfs none /dev/shm && "
                f"mount --bind {shlex.quote(str(table))} /etc/hosts && mount -t sysfs none /sys",
            )
            self.on("switch", f"ip link add {name} type veth peer name eth0 netns {pid}")
            self.on("switch", f"ip link set {name} master lan up")
            self.on(name, f"ip addr add {address}/24 dev eth0")
            self.on(name, "ip link set eth0 up && ip link set lo up")
        # Stands in for ssh: options, then a host, then a command for that host's shell.
        self._agent = folder / "enter"
        cases = "".join(f"{n}) enter='{shlex.join(self.entry(n))}';;\n" for n in self.names)
        self._agent.write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\n'
            f'case $1 in\n{cases}*) exit 255;;\nesac\nshift\nexec $enter sh -c "$*"\n'
        )
        self._agent.chmod(0o755)

    def _hold(self, name, preparation):
        self._holders[name] = holder = subprocess.Popen(
            [*_UNSHARE, "sh", "-c", f"{preparation} && echo ready && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert holder.stdout.readline() == b"ready\n"
        return holder.pid

    def entry(self, name):
        """The start of a command that runs on a host."""
        return ["nsenter", "-t", str(self._holders[name].pid), "-n", "-u", "-m", "-i", "--wd=."]

    def on(self, name, command):
        """The output of a shell command on a host, or on the switch."""
        words = [*self.entry(name), "sh", "-c", command]
        return subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=60).stdout

    def launcher(self, *options, has_hostfile=True):
        """mpirun on node1, with the project's own hostfile."""
        if IS_OPEN_MPI:
            hostfile = ["--hostfile", launch.ROOT / "hostfiles" / "openmpi"]
            how = ["--mca", "plm_ssh_agent", self._agent, "--bind-to", "none"]
        else:
            hostfile = ["-f", launch.ROOT / "hostfiles" / "mpich"]
            how = ["-launcher", "rsh", "-launcher-exec", self._agent]
        return [*self.entry("node1"), launch.MPIRUN, *hostfile * has_hostfile, *how, *options]

    def packets_from(self, name):
        (link,) = json.loads(self.on("switch", f"ip -json -statistics link show {name}"))
        return link["stats64"]["rx"]["packets"]

    def cut(self, name):
        """Drop all that goes to or from a host. Its own interface stays up, so it is not told."""
        self.on("switch", f"ip link set {name} nomaster")

    def mend(self, name):
        self.on("switch", f"ip link set {name} master lan")

    def close(self):
        for holder in self._holders.values():
            holder.communicate(timeout=30)
