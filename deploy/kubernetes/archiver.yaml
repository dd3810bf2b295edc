# The archiver, a single replica so that the logs have one writer.
# While it is down, pages and events wait in Redis.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mirec-archiver
  labels: { app.kubernetes.io/name: mirec }
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: archiver }
  template:
    metadata:
      labels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: archiver }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      # The logs' volume can be mounted on one node only, so a restart during a training must stay on its node.
      affinity:
        podAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: retrainer }
      containers:
        - name: archiver
          image: mirec:0.1.0
          args: [archive]
          envFrom:
            - secretRef: { name: mirec }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 250m, memory: 500Mi }
            limits: { memory: 2Gi }
          volumeMounts:
            - { name: settings, mountPath: /etc/mirec, readOnly: true }
            - { name: tmp, mountPath: /tmp }
            - { name: logs, mountPath: /data }
            # To take erased users out of the models.
            - { name: bundles, mountPath: /bundles }
      volumes:
        - { name: settings, configMap: { name: mirec } }
        - { name: tmp, emptyDir: {} }
        - { name: logs, persistentVolumeClaim: { claimName: mirec-logs } }
        - { name: bundles, persistentVolumeClaim: { claimName: mirec-bundles } }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mirec-logs
  labels: { app.kubernetes.io/name: mirec }
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 100Gi }
