import pytest

from support import need


@pytest.fixture
def patient_envoy(monkeypatch):
    """Otherwise a pause in this process makes Envoy choose by itself."""
    need("envoy")
    for name in ("_ANSWER_S", "_MODEL_ANSWER_S", "_PICKER_CHECK_S"):
        monkeypatch.setattr(f"paceline_plugins.envoy.configuration.{name}", 30.0)
