# One run on the cluster of cluster.yaml. A pod that fails or is evicted is followed by another,
# which goes on from the checkpoint.
apiVersion: batch/v1
kind: Job
metadata:
  name: daskmra-client
spec:
  backoffLimit: 3
  template:
    metadata:
      labels:
        app.kubernetes.io/name: daskmra # network-policy.yaml admits only pods with this label.
    spec:
      restartPolicy: Never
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
        - name: client
          image: daskmra
          args:
            - daskmra
            - estimate
            - /data/observations.zarr
            - --output=/data/estimate.nc
            - --checkpoint=/data/checkpoint
            - --scheduler=tcp://daskmra-scheduler:8786
            - --timeout=900 # New nodes take minutes to start and to pull the image.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
          resources: {requests: {cpu: "1", memory: 2Gi}, limits: {memory: 2Gi}}
