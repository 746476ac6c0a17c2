"""A real control plane without containers, for a network namespace that has only loopback.

etcd, the API server and the controller manager are Kubernetes' own. `Kubelet` stands in for the scheduler and the
kubelets, and runs a `paceline worker` at each pod's address.
"""

import asyncio
import contextlib
import ipaddress
import json
import socket
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import aiohttp

from paceline_testbed.running.processes import Processes, free_port, program, python

Json = dict[str, Any]

PROGRAMS = "etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "helm"
POD_PORT = 9000
_NETWORK = ipaddress.ip_network("198.18.0.0/16")  # kept for benchmarks. An EndpointSlice refuses loopback addresses
_HOST = "198.18.0.1"
_ADMIN = "admin-token"
_CONTROLLERS = "deployment", "replicaset", "endpointslice", "serviceaccount", "garbagecollector"
_START_S = 120.0


def _run(*command: object) -> str:
    name, *arguments = map(str, command)
    done = subprocess.run([program(name) or name, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise ChildProcessError(f"{name} failed: {done.stderr}")
    return done.stdout


class ControlPlane:
    def __init__(self, processes: Processes) -> None:
        self.processes = processes
        self.port = free_port()
        self.url = f"https://{_HOST}:{self.port}"
        self.authority = processes.folder / "apiserver.crt"
        self.addresses = (str(address) for address in list(_NETWORK.hosts())[256:])
        self._etcd = f"http://127.0.0.1:{free_port()}"

    async def __aenter__(self) -> Self:
        if [name for _, name in socket.if_nameindex() if name.startswith(("en", "eth", "wl"))]:
            raise RuntimeError("this changes the network, and so must run in a namespace of its own")
        _run("ip", "address", "replace", f"{_HOST}/{_NETWORK.prefixlen}", "dev", "lo")
        folder, peers = self.processes.folder, f"http://127.0.0.1:{free_port()}"
        _run("openssl", "genrsa", "-out", folder / "accounts.key", 2048)
        (folder / "tokens").write_text(f"{_ADMIN},admin,1,system:masters\n")
        urls = f"--listen-client-urls={self._etcd}", f"--advertise-client-urls={self._etcd}"
        self.processes.start([program("etcd"), f"--data-dir={folder}/etcd", *urls, f"--listen-peer-urls={peers}"])
        self._session = aiohttp.ClientSession(self.url, headers={"Authorization": f"Bearer {_ADMIN}"})
        await self.start_api()
        self.admin_file = self.kubeconfig({"token": _ADMIN})
        flags = f"--kubeconfig={self.admin_file}", f"--controllers={','.join(_CONTROLLERS)}", "--leader-elect=false"
        self.processes.start([program("kube-controller-manager"), *flags, "--secure-port=0", "--kube-api-qps=200"])
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def start_api(self) -> None:
        folder = self.processes.folder
        flags = {
            "etcd-servers": self._etcd,
            "cert-dir": folder,
            "advertise-address": _HOST,
            "secure-port": self.port,
            "token-auth-file": folder / "tokens",
            "authorization-mode": "RBAC",
            "service-account-key-file": folder / "accounts.key",
            "service-account-signing-key-file": folder / "accounts.key",
            "service-account-issuer": "https://test",
            "service-cluster-ip-range": "10.0.0.0/24",
            "feature-gates": "WatchList=false",  # conda-forge's etcd is too old for it
        }
        self.api = self.processes.start([program("kube-apiserver"), *(f"--{k}={v}" for k, v in flags.items())])
        deadline = time.monotonic() + _START_S
        while self.api.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(aiohttp.ClientError):
                async with self._session.get("/readyz", ssl=False) as reply:
                    if reply.ok:
                        return
            await asyncio.sleep(0.1)
        raise ChildProcessError(f"the API server did not start:\n{self.processes.log(self.api)[-2000:]}")

    def kubeconfig(self, user: Json, server: str | None = None) -> Path:
        cluster = {"server": server or self.url, "certificate-authority": str(self.authority)}
        document = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": user}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        }
        return self.processes.file(json.dumps(document))

    async def run(self, name: str, *arguments: object) -> str:
        """kubectl or helm, as the administrator."""
        cache = [f"--cache-dir={self.processes.folder}/cache"] * (name == "kubectl")
        return await asyncio.to_thread(_run, name, f"--kubeconfig={self.admin_file}", *cache, *arguments)

    async def apply(self, *documents: Json) -> None:
        listed = {"apiVersion": "v1", "kind": "List", "items": documents}
        await self.run("kubectl", "apply", "-f", self.processes.file(json.dumps(listed)))

    async def call(self, method: str, path: str, document: Json | None = None) -> Json:
        headers = {"Content-Type": "application/merge-patch+json"} if method == "PATCH" else None
        async with self._session.request(method, path, json=document, headers=headers, ssl=False) as reply:
            answer: Json = await reply.json()
        if not reply.ok:
            raise aiohttp.ClientError(answer.get("message"))
        return answer


def node(name: str, instance_type: str) -> Json:
    labels = {"node.kubernetes.io/instance-type": instance_type}
    return {"apiVersion": "v1", "kind": "Node", "metadata": {"name": name, "labels": labels}}


def service(name: str, namespace: str, selects: bool = True) -> Json:
    spec: Json = {"ports": [{"name": "http", "port": 80, "targetPort": POD_PORT}]}
    spec |= {"selector": {"app": name}} if selects else {}
    return {"apiVersion": "v1", "kind": "Service", "metadata": {"name": name, "namespace": namespace}, "spec": spec}


def deployment(name: str, namespace: str, app: str, replicas: int, instance_type: str) -> Json:
    labels = {"app": app, "deployment": name}
    pod = {
        "containers": [{"name": "worker", "image": "worker"}],
        "nodeSelector": {"node.kubernetes.io/instance-type": instance_type},
    }
    spec = {
        "replicas": replicas,
        "strategy": {"rollingUpdate": {"maxSurge": "50%", "maxUnavailable": 0}},
        "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": pod},
    }
    metadata = {"name": name, "namespace": namespace}
    return {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}


class Kubelet:
    """Runs the pods of one namespace. `flags` are a worker's, by instance type.

    Every pod gets a new node, so that only its instance type tells what it is like.
    """

    def __init__(self, plane: ControlPlane, namespace: str, flags: Mapping[str, list[str]], delay_s: float = 1) -> None:
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._plane = plane
        self._pods = f"/api/v1/namespaces/{namespace}/pods"
        self._flags = flags
        self._delay_s = delay_s  # for which a terminating pod still serves, as with a preStop hook
        self._seen: dict[str, Json] = {}

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as pods:
                while True:
                    with contextlib.suppress(aiohttp.ClientError):
                        for pod in (await self._plane.call("GET", self._pods))["items"]:
                            name = pod["metadata"]["name"]
                            if name not in self._seen and pod["spec"]["containers"][0]["name"] == "worker":
                                pods.create_task(self._live(name))
                            self._seen[name] = pod
                    await asyncio.sleep(0.2)
        finally:
            for worker in self.running.values():
                worker.kill()

    async def _live(self, name: str) -> None:
        plane, path = self._plane, f"{self._pods}/{name}"
        instance_type = self._seen[name]["spec"]["nodeSelector"]["node.kubernetes.io/instance-type"]
        await plane.call("POST", "/api/v1/nodes", node(f"node-{name}", instance_type))
        await plane.call("POST", f"{path}/binding", {"metadata": {"name": name}, "target": {"name": f"node-{name}"}})
        address = next(plane.addresses)
        flags = f"--listen={address}:{POD_PORT}", f"--name={name}", "--no-report", "--json", *self._flags[instance_type]
        worker = self.running[name] = plane.processes.start(python("paceline", "worker", *flags))
        await plane.processes.announcement(worker)
        status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
        await plane.call("PATCH", f"{path}/status", {"status": status})
        await self.set_ready(name, True)
        while "deletionTimestamp" not in self._seen[name]["metadata"]:
            await asyncio.sleep(0.05)
        await asyncio.sleep(self._delay_s)
        worker.terminate()
        while worker.poll() is None:
            await asyncio.sleep(0.05)
        await plane.call("DELETE", path, {"gracePeriodSeconds": 0})
        del self.running[name]

    async def set_ready(self, name: str, ready: bool) -> None:
        status = {"conditions": [{"type": "Ready", "status": str(ready)}]}
        await self._plane.call("PATCH", f"{self._pods}/{name}/status", {"status": status})
