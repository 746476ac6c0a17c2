PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: protos demo test test-slow test-models test-oldest test-compiled weather lint fuzz bench

demo: .venv/base
	$(BIN)/paceline demo

test: .venv/dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not slow"

test-slow: .venv/dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m slow

# Downloads a model of 350 MB, once.
test-models: .venv/llama
	$(BIN)/pytest -q tests/models

# Each dependency at the lowest version that pyproject.toml allows.
OLDEST := .venv/tools/oldest
OLDEST_TESTS := cli/test_commands.py dispatcher/test_config.py dispatcher/test_http.py dispatcher/test_store.py \
	planner/test_mean_field.py plugins/test_clients.py plugins/test_envoy_grpc.py testbed/test_traces.py \
	testbed/test_replay_honesty.py research/test_sizes.py research/test_own_simulated.py
test-oldest: .venv/base
	$(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^dev = /p' pyproject.toml | grep -o '"[a-z][^"]*>=[0-9.]*' \
		| sed 's/"//; s/\[.*\]//; s/>=/==/' > $(OLDEST)/lowest.txt
	grep -iE '^(grpcio|h2|hatchling|hypothesis|playwright|pytest[a-z-]*|websockets)==' constraints.txt > $(OLDEST)/tools.txt
	@# Later versions of these two refuse the oldest protobuf.
	printf '%s==1.71.0\n' grpcio-health-checking grpcio-reflection >> $(OLDEST)/tools.txt
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check -c $(OLDEST)/lowest.txt -r $(OLDEST)/tools.txt \
		-e '.[envoy,httpx,share]'
	cd tests && NUMBA_CACHE_DIR=$(CURDIR)/$(OLDEST)/numba ../$(OLDEST)/bin/pytest -q -n 3 -m "not slow" \
		-k "not httpx2 and not current_sdk" $(OLDEST_TESTS)

# What pip installs: with the request path compiled, and where there is no C compiler.
COMPILED := .venv/tools/compiled
PLAIN := .venv/tools/plain
COMPILED_TESTS := tests/dispatcher tests/plugins tests/hold tests/research/test_own_live.py tests/cli/test_version.py
test-compiled: .venv/dev $(COMPILED)
	PYTHONPATH=$(CURDIR)/$(COMPILED) $(BIN)/paceline --version | grep '(compiled)'
	PYTHONPATH=$(CURDIR)/$(COMPILED) $(BIN)/pytest -q -n 3 --dist worksteal -m "not slow and not uncompiled" $(COMPILED_TESTS)
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests:$(CURDIR)/$(COMPILED) $(BIN)/python -m weather 0-39
	rm -rf $(PLAIN)
	CC=/no/compiler $(PIP) --no-deps --target $(PLAIN) .
	PYTHONPATH=$(CURDIR)/$(PLAIN) $(BIN)/paceline --version | grep '(uncompiled)'
	PYTHONPATH=$(CURDIR)/$(PLAIN) $(BIN)/pytest -q tests/cli/test_version.py

$(COMPILED): .venv/base hatch_build.py $(shell find cli dispatcher planner plugins testbed/paceline_testbed workers -type f -not -name '*.pyc')
	rm -rf $@ $@-wheel
	PACELINE_COMPILE=1 $(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir $@-wheel .
	$(PIP) --no-deps --target $@ $@-wheel/*.whl
	@# The simulator is compiled at its first use. Many dispatchers that start at once would each do that, for minutes.
	PYTHONPATH=$(CURDIR)/$@ $(BIN)/paceline simulate --k-fast 2 --load 0.5 --requests 1000 > /dev/null

# make weather SEEDS=17 replays one.
SEEDS ?= 0-1999
weather: .venv/dev
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m weather $(SEEDS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tests/rules.py

protos: .venv/dev
	cd plugins/paceline_plugins/envoy && python -m grpc_tools.protoc -I. -o messages.binpb messages.proto

fuzz: .venv/dev
	FUZZ_EXAMPLES=500000 $(BIN)/pytest -q --timeout=0 tests/dispatcher/test_framing.py tests/dispatcher/test_http2_abuse.py

# make bench NAME=race. In a network namespace, nothing can leave this machine. It measures what pip installs.
bench: .venv/bench $(COMPILED) $(if $(filter chats%,$(NAME)),.venv/gpus) $(if $(filter chats_aiperf,$(NAME)),.venv/bin/aiperf)
	PYTHONPATH=$(CURDIR)/$(COMPILED) PACELINE_DYNAMO_PYTHON=$(CURDIR)/.venv/tools/dynamo/bin/python unshare --map-root-user --net sh -c \
		'ip link set lo up && $(BIN)/python -m paceline_benchmarks $(NAME)'

.venv/base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	touch $@

.venv/dev: .venv/base
	$(PIP) -e '.[dev]'
	touch $@

.venv/llama: .venv/dev
	$(PIP) -e '.[llama]'
	touch $@

.venv/bench: .venv/base
	$(PIP) -e '.[bench]'
	touch $@

# Other people's programs, each in an environment of its own.
TOOL = -m pip install --quiet --disable-pip-version-check -c constraints-tools.txt

.venv/bin/aiperf .venv/bin/vllm-router .venv/bin/sglang-router: | .venv/base
	$(PYTHON) -m venv .venv/tools/$(@F)
	.venv/tools/$(@F)/bin/python $(TOOL) $(@F)
	ln -sf ../tools/$(@F)/bin/$(@F) $@

# Dynamo's mocker needs few of the packages that Dynamo asks for.
.venv/gpus: .venv/bench .venv/bin/vllm-router .venv/bin/sglang-router
	$(PYTHON) -m venv .venv/tools/dynamo
	.venv/tools/dynamo/bin/python $(TOOL) aiohttp msgspec packaging prometheus-client pydantic PyYAML pyzmq uvloop zstandard
	.venv/tools/dynamo/bin/python $(TOOL) --no-deps ai-dynamo ai-dynamo-runtime
	$(BIN)/python -c 'from paceline_benchmarks.rigs.dynamo import tokenizer; tokenizer(download=True)'
	touch $@
