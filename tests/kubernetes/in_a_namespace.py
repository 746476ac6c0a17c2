"""Real dispatchers follow real pods, with the token of the chart's own service account. test_cluster.py runs this."""

import asyncio
import contextlib
import itertools
import json
import re
import shutil
from collections import Counter
from pathlib import Path

import aiohttp
import aiohttp.web
import pytest
import pytest_asyncio

from paceline_benchmarks.rigs import kubernetes
from paceline_benchmarks.rigs.kubernetes import ControlPlane, Kubelet
from paceline_testbed.running.processes import Processes, free_port, python
from support import ROOT, browser, example, get, status_when, until
from support.envoy import start_envoy
from support.operating import run

pytestmark = pytest.mark.asyncio(loop_scope="module")

CHART = ROOT / "deploy/helm/paceline"
ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
WORKERS = {"fast": ["--service-time=10ms", "--slots=2"], "slow": ["--service-time=60ms", "--slots=2"]}
_numbers = itertools.count()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plane():
    with Processes() as processes:
        async with ControlPlane(processes) as started:
            yield started


class Site:
    """A namespace with the Service `web`, its pods and the chart."""

    def __init__(self, plane, processes):
        self.plane, self.processes, self.namespace = plane, processes, f"test-{next(_numbers)}"
        self.kubelet = Kubelet(plane, self.namespace, WORKERS)
        self.control = processes.folder / "control"
        self.config = processes.folder / "paceline.toml"

    async def kubectl(self, *words):
        return await self.plane.run("kubectl", f"--namespace={self.namespace}", *words)

    async def install(self, *flags, **replicas):
        await self.kubectl("create", "namespace", self.namespace)
        pods = (kubernetes.deployment(kind, self.namespace, "web", count, kind) for kind, count in replicas.items())
        await self.plane.apply(kubernetes.service("web", self.namespace), *pods)
        flags = "--set", f"backends[0].url=k8s://web.{self.namespace}:http", *flags
        await self.plane.run("helm", "install", "paceline", CHART, f"--namespace={self.namespace}", *flags)
        self.config.write_text(await self.kubectl("get", "configmap/paceline", r"-ojsonpath={.data.paceline\.toml}"))
        self.token = await self.kubectl("create", "token", "paceline")
        self.kubeconfig = self.plane.kubeconfig({"token": self.token})
        for kind in replicas:
            await self.kubectl("rollout", "status", f"deployment/{kind}")

    def _command(self, *words):
        return python("paceline", *words, "--listen=0", "--admin=0", "--json")

    async def serve(self, *words, env=None):
        words = words or ("serve", f"--config={self.config}", f"--control={self.control}")
        self.child = self.processes.start(self._command(*words), env or {"KUBECONFIG": str(self.kubeconfig)})
        urls = await self.processes.announcement(self.child)
        self.url, self.admin = urls["listen"], urls["admin"]

    async def refusal(self, url, kubeconfig=None):
        done = await run(
            "env", f"KUBECONFIG={kubeconfig or self.kubeconfig}", *self._command("serve", "--backend", url)
        )
        assert done.status == 2, done.err
        return done.err

    async def ctl(self, *words):
        return await run(*python("paceline", "ctl", *words, "--control", self.control))

    async def pods(self):
        return {b["name"]: b for b in (await get(f"{self.admin}/status"))["backends"] if not b["draining"]}

    async def has(self, count):
        async def counted():
            return len(await self.pods()) == count

        await until(counted, 60)
        return await self.pods()

    async def problems(self):
        return {each["kind"]: each for each in (await get(f"{self.admin}/status"))["problems"]}

    async def ask(self, query=""):
        """The name of the pod that served it."""
        async with aiohttp.request("POST", f"{self.url}/{query}", data=b"x", raise_for_status=True) as reply:
            return re.search(r"(fast|slow)-[\w-]+", await reply.text())[0]

    @contextlib.asynccontextmanager
    async def under_load(self, users=6):
        """Fails if any request does."""
        served, going = Counter(), True

        async def user():
            while going:
                served[await self.ask()] += 1

        async with asyncio.TaskGroup() as group:
            for _ in range(users):
                group.create_task(user())
            yield served
            going = False


@pytest_asyncio.fixture(loop_scope="module")
async def site(plane):
    with Processes() as processes:
        made = Site(plane, processes)
        kubelet = asyncio.create_task(made.kubelet.run())
        yield made
        kubelet.cancel()
        await asyncio.gather(kubelet, return_exceptions=True)
        assert not hasattr(made, "child") or "Traceback" not in processes.log(made.child)


async def test_a_rolling_deploy_under_load_fails_no_request_and_new_pods_start_from_their_kind(site):
    await site.install(fast=2, slow=2)
    await site.serve()
    old = await site.has(4)
    assert old.keys() == site.kubelet.running.keys()
    async with site.under_load(12) as served:
        await status_when(site.admin, lambda status: all(b["requests"] > 60 for b in status["backends"]))
        await site.kubectl("rollout", "restart", "deployment/fast", "deployment/slow")
        await until(lambda: not old.keys() & site.kubelet.running.keys(), 90)
        new = await site.has(4)
        await until(lambda: new.keys() <= served.keys())
    assert (await get(f"{site.admin}/status"))["counts"]["retries"] == 0
    await site.kubectl("scale", "deployment/fast", "deployment/slow", "--replicas=3")

    async def guesses_fit():
        added = {name[:4]: pod for name, pod in (await site.has(6)).items() if name not in new}
        assert all(pod["requests"] == 0 for pod in added.values())
        return added["slow"]["service_s"] > 2.5 * added["fast"]["service_s"]

    await until(guesses_fit, 5)


async def test_a_change_reaches_routing_within_a_second_and_a_terminating_pod_finishes_its_work(site):
    await site.install(slow=2)
    await site.serve()
    first, second = await site.has(2)
    await site.kubelet.set_ready(first, False)
    await site.has(1)
    long = asyncio.create_task(site.ask("?size=40"))
    await status_when(site.admin, lambda status: any(b["in_flight"] for b in status["backends"]))
    await site.kubelet.set_ready(first, True)
    await site.has(2)
    await site.kubectl("delete", "pod", second, "--wait=false")
    await asyncio.sleep(1)
    assert second not in {await site.ask() for _ in range(10)}
    assert await long == second


async def test_scaling_to_zero_and_back(site):
    await site.install("--set=config.timeouts.no_backend=60", fast=1)
    await site.serve()
    await site.kubectl("scale", "deployment/fast", "--replicas=0")
    await site.has(0)
    assert list(await site.problems()) == ["no_backend"]
    assert await get(f"{site.admin}/healthz") == "ok\n"
    assert (await site.ctl("upgrade")).status == 0  # a start without pods is no mistake
    waiting = asyncio.create_task(site.ask())
    await status_when(site.admin, lambda status: status["waiting"])
    await site.kubectl("scale", "deployment/fast", "--replicas=1")
    assert await waiting in site.kubelet.running


async def test_the_last_list_is_kept_through_a_restart_of_the_api_server(site):
    await site.install(fast=2)
    await site.serve()
    before = await site.has(2)
    async with browser.opened() as page, site.under_load(2):
        site.plane.api.kill()
        await page.goto(site.admin)
        await browser.sees(page, "discovery", f"The pods of web.{site.namespace} cannot be followed", "API server")
        assert (await site.pods()).keys() == before.keys()
        assert "cannot be reached" in (await site.ctl("upgrade")).err
        assert (await site.ctl("reload")).status == 0
        late = Site(site.plane, site.processes)
        late.kubeconfig = site.kubeconfig
        await late.serve("serve", f"--config={site.config}")
        assert "yet to be listed" in await get(f"{late.admin}/healthz")
        await site.plane.start_api()
        await site.kubectl("scale", "deployment/fast", "--replicas=3")
        for each in (site, late):
            await each.has(3)
            assert "discovery" not in await each.problems()
        assert await get(f"{late.admin}/healthz") == "ok\n"


async def test_a_watch_that_has_expired_is_listed_anew(site):
    """A watch is ended cleanly, and the next is held back until the API server no longer has its version."""
    await site.install(fast=1)
    opened, watches, asked = asyncio.Event(), [], []
    opened.set()

    async def passing(request):
        await opened.wait()
        headers = {"Authorization": request.headers["Authorization"]}
        async with (
            aiohttp.ClientSession(headers=headers) as session,
            session.get(site.plane.url + request.path_qs, ssl=False) as reply,
        ):
            out = aiohttp.web.StreamResponse(status=reply.status, headers={"Content-Type": "application/json"})
            await out.prepare(request)
            watches.append(reply)
            with contextlib.suppress(aiohttp.ClientError):
                async for data in reply.content.iter_any():
                    asked.append(data)
                    await out.write(data)
        return out

    runner = aiohttp.web.ServerRunner(aiohttp.web.Server(passing), shutdown_timeout=0.1)
    await runner.setup()
    await aiohttp.web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
    site.kubeconfig = site.plane.kubeconfig({"token": site.token}, f"http://127.0.0.1:{port}")
    await site.serve()
    await site.has(1)
    opened.clear()
    for watch in watches:
        watch.close()
    await site.kubectl("scale", "deployment/fast", "--replicas=2")
    await site.kubectl("rollout", "status", "deployment/fast")
    site.plane.api.kill()  # the next one keeps no versions from before its start
    await site.plane.start_api()
    opened.set()
    await site.has(2)
    await runner.cleanup()
    assert any(b'"code":410' in each for each in asked)


async def test_a_pods_own_token_is_read_again_when_it_has_been_rotated(site):
    await site.install(fast=1)

    async def rotate(secret):
        await site.kubectl("create", "secret", "generic", secret)
        bound = "--bound-object-kind=Secret", f"--bound-object-name={secret}"
        (ACCOUNT / "token").write_text(await site.kubectl("create", "token", "paceline", *bound))

    ACCOUNT.mkdir(parents=True)
    try:
        (ACCOUNT / "namespace").write_text(site.namespace)
        shutil.copy(site.plane.authority, ACCOUNT / "ca.crt")
        await rotate("first")
        where = {"KUBERNETES_SERVICE_HOST": "198.18.0.1", "KUBERNETES_SERVICE_PORT": str(site.plane.port)}
        await site.serve("serve", "--backend=k8s://web:80", env=where)
        await site.has(1)
        old = site.plane.kubeconfig({"token": (ACCOUNT / "token").read_text()})
        await rotate("second")
        await site.kubectl("delete", "secret", "first")

        async def is_refused():
            return "logged in" in (await run("kubectl", f"--kubeconfig={old}", "get", "--raw=/api")).err

        await until(is_refused, 60)
        await asyncio.sleep(21)  # the watch that the old token opened has ended by then
        await site.kubectl("scale", "deployment/fast", "--replicas=2")
        await site.has(2)
        assert "discovery" not in [each["kind"] for each in (await get(f"{site.admin}/status"))["incidents"]]
    finally:
        shutil.rmtree(ACCOUNT)


async def test_what_is_missing_is_named(site):
    await site.install("--set=rbac.readNodes=false", fast=1)
    where = site.namespace
    assert "has no TCP port grpc; it has http (80)" in await site.refusal(f"k8s://web.{where}:grpc")
    assert f"there is no Service typo.{where}" in await site.refusal(f"k8s://typo.{where}:80")
    missing = await site.refusal(f"k8s://typo.{where}:80", site.plane.admin_file)
    assert f"there is no Service typo in the namespace {where}" in missing
    forbidden = await site.refusal("k8s://web.default:80")
    assert re.search(r"cannot list .*endpointslices.* needs a Role in the namespace default .*list, watch", forbidden)
    assert "credentials" in await site.refusal(f"k8s://web.{where}:80", site.plane.kubeconfig({"token": "wrong"}))
    assert "KUBECONFIG" in await site.refusal(f"k8s://web.{where}:80", "/none")
    leaky = await site.refusal(f"k8s://web.{where}:80", site.processes.file("users: [token: SECRET\n"))
    assert "not a valid kubeconfig" in leaky and "SECRET" not in leaky
    await site.serve()
    (name,) = await site.has(1)
    site.config.write_text(site.config.read_text().replace(":http", ":grpc"))
    assert "no TCP port grpc" in (await site.ctl("reload")).err
    assert "no Service" in (await site.ctl("add", f"k8s://typo.{where}:80")).err
    assert await site.ask() == name
    assert "draining" in (await site.ctl("drain", name)).out
    await site.kubectl("delete", "service", "web")
    await status_when(site.admin, lambda status: "there is no Service web" in json.dumps(status["problems"]))
    await status_when(site.admin, lambda status: not status["backends"])
    assert "no address at present" in (await site.ctl("resume", name)).out
    assert "after 0.1 s it has no address" in (await site.ctl("resume", name, "--wait", "--timeout=0.1s")).err
    await site.plane.apply(kubernetes.service("web", where))
    await site.has(1)
    await site.ctl("remove", name)
    await site.kubectl("delete", "service", "web")
    await status_when(site.admin, lambda status: "there is no Service web" in json.dumps(status["problems"]))
    adding = asyncio.create_task(site.ctl("add", name, "--wait", "--timeout=60s"))
    await until(lambda: f"ctl: add {name}" in site.processes.log(site.child))
    await site.plane.apply(kubernetes.service("web", where))
    assert (await adding).status == 0
    role = f"role/paceline.{where}"
    await site.kubectl("patch", role, "--type=json", '-p=[{"op": "remove", "path": "/rules/0/verbs/1"}]')
    assert "cannot watch" in await site.refusal(f"k8s://web.{where}:9000")


@pytest.mark.parametrize("way", ["run", "attach"])
async def test_envoy_follows_the_pods_too(site, way):
    await site.install(fast=1)
    await site.serve("envoy", way, f"--backend=k8s://web.{site.namespace}:http")
    if way == "attach":
        printed = await until(
            lambda: re.search(r"^# A whole.*?(?=^\d{4}-)", site.processes.log(site.child), re.S | re.M)
        )
        envoy = await start_envoy(site.processes, printed[0])
        site.url = "http://{}:{}".format(*envoy.address)

        async def is_routed():
            return "fast" in str(await get(site.url))

        await until(is_routed)
    async with site.under_load(3) as served:
        (old,) = await site.has(1)
        await site.kubectl("rollout", "restart", "deployment/fast")
        await until(lambda: old not in site.kubelet.running and len(served) == 2, 60)


async def test_the_manuals_command_installs_and_so_does_every_option(site):
    def definition(group, version, kind):
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        names = {"kind": kind, "plural": f"{kind.lower()}s"}
        versions = [{"name": version, "served": True, "storage": True, "schema": schema}]
        spec = {"group": group, "names": names, "scope": "Namespaced", "versions": versions}
        head = {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition"}
        return head | {"metadata": {"name": f"{names['plural']}.{group}"}, "spec": spec}

    kinds = [("monitoring.coreos.com", "v1", kind) for kind in ("ServiceMonitor", "PrometheusRule")]
    await site.plane.apply(*(definition(*each) for each in (*kinds, ("keda.sh", "v1alpha1", "ScaledObject"))))
    await site.kubectl("wait", "--for=condition=Established", "crd", "--all")
    await site.kubectl("create", "namespace", site.namespace)
    await site.kubectl("label", "namespace", site.namespace, "pod-security.kubernetes.io/enforce=restricted")
    command = example("docs/deployment.md", "helm install web").replace("\\\n", "").replace("'", "").split()[1:]
    await site.plane.run("helm", *command, f"--namespace={site.namespace}")
    values = site.processes.file(example("docs/deployment.md", "keda:"))
    await site.plane.run("helm", "upgrade", "web", CHART, f"--namespace={site.namespace}", "-f", values)

    async def pods_are_admitted():
        return "store" in (names := await site.kubectl("get", "pods", "-oname")) and names.count("\n") >= 3

    await until(pods_are_admitted)
    made = await site.kubectl("get", "servicemonitors,prometheusrules,scaledobjects,pdb,networkpolicies", "-oname")
    assert len(made.split()) == 5
    may = await site.kubectl("auth", "can-i", "--list", f"--as=system:serviceaccount:{site.namespace}:web-paceline")
    rules = [line.split() for line in may.splitlines() if re.match(r"[a-z]", line) and not line.startswith("self")]
    assert rules == [
        ["nodes", "[]", "[]", "[get]"],
        ["services", "[]", "[web]", "[get]"],
        ["endpointslices.discovery.k8s.io", "[]", "[]", "[list", "watch]"],
    ]
    await site.plane.run("helm", "uninstall", "web", f"--namespace={site.namespace}")


async def test_the_other_manifests_pass_the_api_server(site):
    await site.kubectl("create", "namespace", site.namespace)
    await site.kubectl("apply", "--dry-run=server", "-k", ROOT / "deploy")
    for name in ("picker", "rbac"):
        await site.kubectl("apply", "--dry-run=server", "-f", ROOT / f"deploy/gateway/{name}.yaml")
    values = ROOT / "deploy/kubernetes/values.yaml"
    await site.plane.run("helm", "install", "paceline", CHART, f"--namespace={site.namespace}", "-f", values)
    assert "service/paceline-admin" in await site.kubectl("get", "services", "-oname")
