"""An endpoint picker for Envoy, in the protocol of the Kubernetes Gateway API Inference Extension."""
