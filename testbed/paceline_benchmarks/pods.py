"""Following a Service on a real control plane: what changes cost, how soon they count, and routing after a deploy."""

import asyncio
import itertools
import statistics
import time
from collections.abc import Iterator
from random import Random

import aiohttp

from paceline_benchmarks.common import own_processor_us, print_table, processor_us, progress, spread
from paceline_benchmarks.rigs import kubernetes
from paceline_benchmarks.rigs.kubernetes import POD_PORT, ControlPlane, Json, Kubelet
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, python

_SLICES, _IN_A_SLICE, _NODES = 10, 100, 100
_CHANGES_PER_S, _REQUESTS_PER_S = 10, 50
_ROUNDS, _ROUND_S = 5, 5.0
_SLICES_PATH = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices"
# By instance type: pods, seconds for a request, and slots.
_FLEET = {"fast": (3, 0.04, 2), "slow": (6, 0.2, 2)}
_LOAD, _LEARNING, _FIRST = 0.7, 2000, 500


async def _serve(plane: ControlPlane, url: str) -> tuple[int, str, str]:
    """Its process id, its URL and its admin URL."""
    command = python("paceline", "serve", f"--backend={url}", "--listen=0", "--admin=0", "--json")
    child = plane.processes.start(command, {"KUBECONFIG": str(plane.admin_file)})
    urls = await plane.processes.announcement(child)
    return child.pid, urls["listen"], urls["admin"]


async def _arrivals(url: str, rate_per_s: float, count: int, seed: int) -> list[float]:
    """The response times of Poisson arrivals with exponential sizes."""
    rng = Random(seed)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), raise_for_status=True) as session:

        async def timed(size: float) -> float:
            began_at = time.monotonic()
            async with session.get(f"{url}/?size={size:.4f}") as reply:
                await reply.read()
            return time.monotonic() - began_at

        due_at, sent = time.monotonic(), []
        for _ in range(count):
            due_at += rng.expovariate(rate_per_s)
            await asyncio.sleep(due_at - time.monotonic())
            sent.append(asyncio.create_task(timed(rng.expovariate(1))))
        return await asyncio.gather(*sent)


class _Churn:
    """Writes EndpointSlices as the controller would. One nginx answers at every pod's address."""

    def __init__(self, plane: ControlPlane) -> None:
        self._plane = plane
        self._pods: Iterator[Json] = map(self._pod, itertools.count())
        self._slices = [list(itertools.islice(self._pods, _IN_A_SLICE)) for _ in range(_SLICES)]
        self._turns = itertools.cycle(range(_SLICES))

    def _pod(self, number: int) -> Json:
        return {
            "addresses": [next(self._plane.addresses)],
            "conditions": {"ready": True, "serving": True, "terminating": False},
            "nodeName": f"node-{number % _NODES}",
            "targetRef": {"kind": "Pod", "namespace": "default", "name": f"pod-{number}", "uid": f"{number:036}"},
        }

    async def start(self) -> None:
        nodes = (kubernetes.node(f"node-{number}", f"type-{number % 3}") for number in range(_NODES))
        await self._plane.apply(kubernetes.service("many", "default", selects=False), *nodes)
        for number, pods in enumerate(self._slices):
            metadata = {"name": f"many-{number}", "labels": {"kubernetes.io/service-name": "many"}}
            ports = [{"name": "http", "port": POD_PORT}]
            document = {"metadata": metadata, "addressType": "IPv4", "ports": ports, "endpoints": pods}
            await self._plane.call("POST", _SLICES_PATH, document)

    async def replace_one(self) -> str:
        """Returns the new pod's name."""
        pods = self._slices[number := next(self._turns)]
        pods[:] = [*pods[1:], new := next(self._pods)]
        await self._plane.call("PATCH", f"{_SLICES_PATH}/many-{number}", {"endpoints": pods})
        return str(new["targetRef"]["name"])

    async def run(self) -> None:
        due_at = time.monotonic()
        while True:
            await self.replace_one()
            due_at += 1 / _CHANGES_PER_S
            await asyncio.sleep(due_at - time.monotonic())


async def _percent_of_a_core(pid: int, url: str, churn: _Churn | None, requests_per_s: int) -> list[str]:
    changing = asyncio.create_task(churn.run() if churn else asyncio.sleep(0))
    rounds = []
    for seed in range(_ROUNDS + 1):
        before, began_at = (own_processor_us(pid), processor_us(pid)), time.monotonic()
        await asyncio.gather(asyncio.sleep(_ROUND_S), _arrivals(url, requests_per_s, requests_per_s * 5, seed))
        took_us = 1e6 * (time.monotonic() - began_at)
        after = own_processor_us(pid), processor_us(pid)
        rounds.append([100 * (late - early) / took_us for early, late in zip(before, after, strict=True)])
    changing.cancel()
    return [spread(column, ".1f") for column in zip(*rounds[1:], strict=True)]


async def _delay_s(churn: _Churn, admin: str) -> float:
    """From the API server's answer until the status has the pod. That includes the time to make the status."""
    name = f'"{await churn.replace_one()}"'
    began_at = time.monotonic()
    while True:
        async with aiohttp.request("GET", f"{admin}/status") as reply:
            if name in await reply.text():
                return time.monotonic() - began_at
        await asyncio.sleep(0.05)


async def pod_changes() -> None:
    with Processes() as processes:
        async with ControlPlane(processes) as plane:
            http = f"server {{ listen {POD_PORT}; location / {{ return 200; }} location /paceline {{ return 404; }} }}"
            await processes.listening(processes.start(peers.nginx_command(processes, http)), POD_PORT)
            await (churn := _Churn(plane)).start()
            pid, url, admin = await _serve(plane, "k8s://many.default:http")
            await asyncio.sleep(30)  # in which it finds that the pods give no load report
            rows = [
                [_CHANGES_PER_S * bool(changes), rate, *await _percent_of_a_core(pid, url, changes, rate)]
                for rate in (0, _REQUESTS_PER_S)
                for changes in (None, churn)
            ]
            print_table(["Changes a second", "Requests a second", "The relay, % of a core", "With its helpers"], rows)
            changing = asyncio.create_task(churn.run())
            print(f"\nA change took {spread([await _delay_s(churn, admin) for _ in range(30)])} s to show.")
            changing.cancel()


async def _after_a_deploy(plane: ControlPlane, namespace: str, seed: int, deploys: bool) -> float:
    """The mean of the first requests. None comes during the deploy, so that the new pods have served nothing."""
    flags = {kind: [f"--service-time={each_s}", f"--slots={slots}"] for kind, (_, each_s, slots) in _FLEET.items()}
    kubelet = Kubelet(plane, namespace, flags)
    running = asyncio.create_task(kubelet.run())
    await plane.run("kubectl", "create", "namespace", namespace)
    pods = (kubernetes.deployment(kind, namespace, "web", count, kind) for kind, (count, *_) in _FLEET.items())
    await plane.apply(kubernetes.service("web", namespace), *pods)
    await plane.run("kubectl", "rollout", "status", "deployment", f"--namespace={namespace}")
    _, url, _ = await _serve(plane, f"k8s://web.{namespace}:http")
    rate_per_s = _LOAD * sum(count * slots / each_s for count, each_s, slots in _FLEET.values())
    await _arrivals(url, rate_per_s, _LEARNING, seed + 1000)
    old = set(kubelet.running)
    if deploys:
        await plane.run("kubectl", "rollout", "restart", "deployment", f"--namespace={namespace}")
        while old & kubelet.running.keys():
            await asyncio.sleep(0.1)
    mean_s = statistics.fmean(await _arrivals(url, rate_per_s, _FIRST, seed))
    running.cancel()
    await asyncio.wait([running])
    return mean_s


async def rolling_deploy(*seeds: str) -> None:
    ratios = []
    for seed in map(int, seeds or "12345"):
        with Processes() as processes:
            async with ControlPlane(processes) as plane:
                steady_s = await _after_a_deploy(plane, "steady", seed, deploys=False)
                ratios.append(await _after_a_deploy(plane, "deployed", seed, deploys=True) / steady_s)
        progress(seed, steady_s, ratios[-1])
    print(f"After a deploy, the mean of the first {_FIRST} requests was {spread(ratios)} of the steady one.")
