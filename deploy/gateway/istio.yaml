# For Istio, which otherwise reaches the picker without TLS.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: picker}
spec:
  host: picker
  trafficPolicy:
    tls: {mode: SIMPLE, insecureSkipVerify: true}  # its certificate is self-signed
