# Whoever reaches a scheduler or a worker can run code on it, and the operator speaks no TLS.
# So admit only daskmra's own pods, and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskmra
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: daskmra}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: daskmra}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - port: 8786
        - port: 8787
