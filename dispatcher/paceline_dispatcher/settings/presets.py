"""Inference servers whose load can be read from their Prometheus page."""

# The gauges that add up to the requests in flight.
PRESETS = {
    "vllm": ("vllm:num_requests_running", "vllm:num_requests_waiting"),
    "llama.cpp": ("llamacpp:requests_processing", "llamacpp:requests_deferred"),
    "sglang": ("sglang:num_running_reqs", "sglang:num_queue_reqs"),
    "tgi": ("tgi_batch_current_size", "tgi_queue_size"),
}
