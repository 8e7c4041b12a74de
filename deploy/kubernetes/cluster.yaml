# A cluster that stays up, and grows and shrinks with the work. client.yaml runs daskmra on it.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskmra
  labels:
    app.kubernetes.io/name: daskmra # The operator copies it to each pod, for network-policy.yaml.
spec:
  scheduler:
    spec:
      <<: &pod
        automountServiceAccountToken: false
        securityContext:
          runAsNonRoot: true
          fsGroup: 10001
          fsGroupChangePolicy: OnRootMismatch
          seccompProfile: {type: RuntimeDefault}
        volumes:
          - {name: data, persistentVolumeClaim: {claimName: daskmra-data}}
          - {name: tmp, emptyDir: {}}
      containers:
        - name: scheduler
          <<: &container
            image: daskmra
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: data, mountPath: /data}
              - {name: tmp, mountPath: /tmp}
          args: [dask, scheduler, --host=0.0.0.0, --port=8786, --dashboard-address=0.0.0.0:8787]
          env:
            # Through this API the operator scales even when its own Dask is another version.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: '["distributed.http.health", "distributed.http.scheduler.api"]'
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe: {httpGet: {port: http-dashboard, path: /health}, periodSeconds: 5}
          resources: {requests: {cpu: "1", memory: 2Gi}, limits: {memory: 2Gi}}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: daskmra, dask.org/component: scheduler}
      ports: # The operator finds these by name.
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 1
    spec:
      <<: *pod
      containers:
        - name: worker
          <<: *container
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME) # The operator scales down by this name.
            - --host=0.0.0.0
            - --nthreads=1
            - --memory-limit=1536MiB # Dask would divide the container's by the node's cores.
            - --no-nanny # Kubernetes restarts a worker that dies.
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          resources: {requests: {cpu: "1", memory: 1536Mi}, limits: {memory: 1536Mi}}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: daskmra
spec:
  cluster: daskmra
  minimum: 1 # With 0, each run would first wait for a pod to start.
  maximum: 32
