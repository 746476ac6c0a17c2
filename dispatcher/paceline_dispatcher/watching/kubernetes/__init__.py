"""Following the pods of a Kubernetes Service. It is imported only for a backend with `k8s://`."""
