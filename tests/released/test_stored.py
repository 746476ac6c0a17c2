"""What users stored with a release opens with all its values. Each release wrote or read every file in its folder.

`check` and `serve` read a configuration; `plan`, `simulate` and `emulate` read a scenario, and as a trace an access log
or a run's requests.csv. No command reads run.json or status.jsonl, so a new run must write what their readers expect.
`replay` reads access logs. The stored files that need backends are in test_http.py.
"""

import csv
import gzip
import json
import shutil
import subprocess
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from statistics import fmean

import pytest
from pytest import approx

from released.pins import FIRST, RELEASES, SECOND, assert_holds, assert_keys, paths, sections
from support import get, need, result_of, serve

every_release = pytest.mark.parametrize("release", RELEASES)
second_release = pytest.mark.parametrize("release", [SECOND])


def read_json(file):
    return json.loads(file.read_text())


def read_lines(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


def read_rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture
def config(stored):
    certificate, key = stored / "certificate.pem", stored / "key.pem"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost"
    subprocess.run(
        [need("openssl"), *options.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    shutil.copy(certificate, stored / "ca.pem")
    return stored / "config.toml"


@every_release
def test_check_reads_the_configuration(answer, config, originals, monkeypatch):
    monkeypatch.setenv("BIG_GPU_KEY", "letmein")
    assert_holds(answer("check stored/config.toml"), read_json(originals / "config.json"))


async def test_serve_reads_the_configuration(processes, config, backends):
    _, url, admin = await serve(processes, "--config", config, "--fast", backends[0])
    status = await get(f"{admin}/status")
    plan = {"d_fast": 3, "d_slow": 1, "p_fast": 0.75, "p_slow": 0.25}
    assert_holds(status, {"configured_policy": "jiq", "objective": "p99", "plan": plan, "backends": [{"slots": 6}]})
    assert url.startswith("https://")
    assert config.with_name("requests.log").exists()


@second_release
def test_haproxy_accepts_its_configuration(stored):
    """A user's file names the Lua module by its path, and the module's functions by their names."""
    module, file = files("paceline_plugins") / "haproxy" / "paceline.lua", stored / "haproxy.cfg"
    file.write_text(file.read_text().replace("/path/to/paceline.lua", str(module)))
    done = subprocess.run([need("haproxy"), "-c", "-f", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_plan_reads_the_scenario(answer, stored):
    stages = answer("plan stored/stages.toml")["stages"]
    assert [stage["arrival_rate"] for stage in stages] == approx([7.5, 6.25, 6.25])
    assert [stage["capacity_per_s"] for stage in stages] == approx([50, 80 + 80 / 9, 80 + 20 / 3])
    settings = {"policy": "jiq", "d_fast": 2, "d_slow": 1, "p_fast": 0.75, "p_slow": 0.5}
    for stage in stages:
        assert_holds(stage, settings | {"objective": "p99", "model": "mean-field"})


def test_simulate_reads_the_scenario(answer, stored):
    result = answer("simulate stored/stages.toml")
    assert_holds(result, {"name": "jiq-(2,1)", "seed": 7, "stages": [{"end_s": 1}, {"end_s": 2}, {"end_s": 3}]})
    assert_keys("simulate in stages", result)


@second_release
@pytest.mark.parametrize("name", ["plan", "simulate"])
def test_curves_and_request_classes_are_read(answer, stored, name):
    result = answer(f"{name} stored/stages.toml --policy random")
    assert_keys(f"{name} with request classes", result)
    assert [stage["load"] for stage in result["stages"]] == approx([10 / 50, 10 / 70])
    avatar = {"name": "avatar", "path": "/avatar", "share": 0.75, "cost": 0.5}
    report = {"name": "/reports/monthly", "path": "/reports/monthly", "share": 0.25, "cost": 2.5}
    for each in (result, *result["stages"], *result.get("results", ())):
        assert_holds(each["request_classes"], [avatar, report])


@pytest.mark.slow
@every_release
def test_emulate_reads_the_scenario_and_records_it_as_before(tmp_path, release, originals):
    old, new = originals / "run", tmp_path / "run"
    result = result_of("emulate", originals / "stages.toml", "--out", new)
    assert_keys("emulate", result)
    for each in (result, *result["results"]):
        assert_keys("a contender's result", each)
        if release == SECOND:
            assert_keys("a contender's result with request classes", each)

    was, now = read_json(old / "run.json"), read_json(new / "run.json")
    assert_holds(now, {key: was[key] for key in ("seed", "scenario", "complete")})
    assert paths(was) <= paths(now)

    rows_were, rows = read_rows(old / "requests.csv"), read_rows(new / "requests.csv")
    assert len(rows) == len(rows_were)
    assert set(rows_were[0]) <= set(rows[0])
    assert set(read_lines(old / "status.jsonl")[0]) <= set(read_lines(new / "status.jsonl")[0])
    assert (new / "report.html").exists()
    assert {row.get("request_class") for row in rows_were} - {None} <= {row.get("request_class") for row in rows}


@every_release
def test_a_stored_run_is_not_overwritten(command, stored, originals):
    command("emulate stored/stages.toml --out stored/run", status=2)
    for file in (originals / "run").iterdir():
        assert (stored / "run" / file.name).read_bytes() == file.read_bytes()


def test_simulate_reads_a_scenario_with_a_trace(answer, stored):
    """Sizes are all alike and no request waits, so each takes the service time exactly."""
    expected = {"requests": 10, "arrival_rate": approx(0.25), "mean_response_s": approx(1, rel=1e-4)}
    assert_holds(answer("simulate stored/trace.toml"), expected)
    file = stored / "trace.toml"
    file.write_text(file.read_text().replace("load = 0.25", "rate = 0.125"))
    assert_holds(answer("simulate stored/trace.toml"), {"requests": 7, "arrival_rate": approx(0.125)})  # in a minute


@second_release
@pytest.mark.parametrize("name", read_json(RELEASES[SECOND] / "traces.json"))
def test_a_trace_is_read_as_the_release_read_it(answer, stored, name):
    """traces.json has what `simulate` said. Requests overlap on one worker, so their mean tells times and sizes."""
    was = read_json(stored / "traces.json")[name]
    one_worker = "--k-fast 1 --fast-time 250ms --policy jsq --model mean-field --trace"
    result = answer(f"simulate {'' if name.endswith('.toml') else one_worker} stored/{name}")
    assert_keys("trace", result)
    assert_holds(result, was | {key: approx(was[key], rel=1e-4) for key in ("mean_response_s", "arrival_rate")})


@second_release
def test_plan_says_how_it_read_a_trace(answer, stored):
    result = answer("plan stored/time_unit.toml")
    assert_keys("trace", result)
    assert_holds(result["trace"], {"time_unit": "min", "span_s": 240})


@second_release
def test_replay_reads_the_access_log(answer, stored):
    result = answer("replay stored/access.jsonl.gz --out replayed")
    assert_keys("replay", result)
    assert_keys("replay with a forecast", result)
    assert result["verdict"] in sections("words")["verdicts"]
    lines = map(json.loads, gzip.decompress((stored / "access.jsonl.gz").read_bytes()).splitlines())
    logged_s = [line["response_s"] for line in lines if line["status"] == 200]
    expected = {"requests": len(logged_s), "failed": 0, "logged_mean_s": approx(fmean(logged_s), rel=1e-4)}
    assert_holds(result, expected | {"trace": {"format": "paceline", "skipped": 1}, "report": "replayed/report.html"})
    assert {kind["name"] for kind in result["request_classes"]} == {"GET /items", "GET /reports"}
    assert Path(result["report"]).exists()


def test_replay_reads_a_short_access_log(answer, stored):
    result = answer("replay stored/access.jsonl")
    assert_keys("replay", result)
    assert_holds(result, {"verdict": "too_thin", "mean_response_s": None})


def logged_requests(stored):
    lines = read_lines(stored / "access.jsonl")
    times = [datetime.fromisoformat(line["time"]) for line in lines]
    usual = fmean(line["size"] for line in lines if line["size"] is not None)
    sizes = [usual if line["size"] is None else line["size"] for line in lines]
    return [((time - times[0]).total_seconds(), size) for time, size in zip(times, sizes, strict=True)]


def recorded_requests(stored):
    return [(float(row["due_s"]), float(row["size"])) for row in read_rows(stored / "run" / "requests.csv")]


@pytest.mark.parametrize(
    ("release", "file", "read"),
    [(FIRST, "access.jsonl", logged_requests), *((each, "run/requests.csv", recorded_requests) for each in RELEASES)],
)
def test_every_time_and_size_of_a_record_is_replayed(answer, stored, file, read):
    """On one worker with one slot, Lindley's recursion gives each response time from the arrivals and sizes."""
    requests = sorted(read(stored))
    rate_per_s = len(requests) / (requests[-1][0] - requests[0][0])
    service_s, mean_size = 0.6 / rate_per_s, fmean(size for _, size in requests)
    free_at, responses_s = requests[0][0], []
    for arrived_at, size in requests:
        free_at = max(free_at, arrived_at) + service_s * size / mean_size
        responses_s.append(free_at - arrived_at)
    assert fmean(responses_s) > 1.05 * service_s, "without waiting, the times would make no difference"

    scenario = f'warm_up = 0\n[[workers]]\nservice_time = {service_s}\n[trace]\nfile = "stored/{file}"'
    Path("replay.toml").write_text(scenario)
    result = answer("simulate replay.toml --policy jsq --model mean-field")
    assert result["requests"] == len(requests)
    assert result["arrival_rate"] == approx(rate_per_s, rel=1e-4)
    assert result["mean_response_s"] == approx(fmean(responses_s), rel=1e-4)
