import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from paceline_benchmarks.rigs.store import Store
from paceline_testbed.running.processes import free_port, python
from support import ROOT, get, need, until

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def succeeds(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_compose_file_is_valid_and_publishes_on_loopback():
    succeeds(need("docker-compose"), "config")
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.partition(":")[0] for port in ports} == {"127.0.0.1"}
    assert all((ROOT / volume.partition(":")[0]).exists() for s in SERVICES.values() for volume in s.get("volumes", []))


def test_the_manifests_are_valid_and_run_the_same_commands():
    kustomization = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())
    files = [DEPLOY / name for name in kustomization["resources"]]
    succeeds(Path(sys.executable).with_name("kubernetes-validate"), "--strict", *files)
    assert all((DEPLOY / name).exists() for each in kustomization["configMapGenerator"] for name in each["files"])
    pods = [
        d["spec"]["template"]["spec"] for d in yaml.safe_load_all(files[0].read_text()) if d["kind"] == "Deployment"
    ]
    commands = [SERVICES[name]["command"] for name in ("fast", "slow")]
    assert [pod["containers"][0]["args"] for pod in pods[:2]] == commands


@pytest.mark.slow
async def test_the_compose_commands_feed_every_dashboard_query(processes):
    """Each container's address becomes a port on loopback."""
    prometheus, addresses, admins = need("prometheus"), {}, []
    need("redis-server")
    store = await Store(processes).start()
    for name in ("fast", "slow", "dispatcher-a", "dispatcher-b", "load"):
        arguments = []
        for argument in SERVICES[name]["command"]:
            flag, _, value = argument.replace("0.0.0.0:", "bind:").partition("=")
            argument = argument.replace("redis://store:6379", store.url)
            host = value.partition(":")[0]
            arguments += [f"{flag}={a}" for a in addresses.get(host, ["0"] if host == "bind" else [])] or [argument]
        arguments += [f"--out={processes.folder}/run"] * (name == "load")
        replicas = SERVICES[name].get("deploy", {}).get("replicas", 1)
        children = [processes.start(python("paceline", *arguments, "--json")) for _ in range(replicas)]
        urls = [await processes.announcement(child) for child in children if name != "load"]
        addresses[name] = [url["listen"] for url in urls]
        admins += [url["admin"].removeprefix("http://") for url in urls if "admin" in url]
    config, port = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text()), free_port()
    assert config["scrape_configs"][0]["static_configs"][0]["targets"] == ["dispatcher-a:8081", "dispatcher-b:8081"]
    config["scrape_configs"][0] |= {"static_configs": [{"targets": admins}], "scrape_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    flags = [f"--config.file={processes.file(json.dumps(config))}", f"--storage.tsdb.path={processes.folder}/db"]
    await processes.listening(processes.start([prometheus, *flags, f"--web.listen-address=127.0.0.1:{port}"]), port)
    panels = json.loads((DEPLOY / "grafana/paceline.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    of_trouble = [query for query in queries if re.search(r"errors|failures|waiting|count\(", query)]
    for query in [
        *(f"({query}) == bool ({query})" if query in of_trouble else query for query in queries),  # those may be 0
        "count(paceline_arrival_rate > 30) == 2",
        "count(paceline_in_step == 1) == 2",
        "paceline_load_ratio",
        "paceline_measured_over_predicted_ratio",
    ]:

        async def has_figures(query=query):
            answer = await get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query})
            return isinstance(answer, dict) and any(float(r["value"][1]) > 0 for r in answer["data"]["result"])

        await until(has_figures, 150)
