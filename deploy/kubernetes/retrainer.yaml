# Retrains the feeds that have the `retrain` setting. Each job trains only those that are due, so the schedule
# here is how often that is checked. Its image is the one built with `--target train`.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: mirec-retrainer
  labels: { app.kubernetes.io/name: mirec }
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # mirec decides when to try again after a refusal or a failure.
      backoffLimit: 0
      template:
        metadata:
          labels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: retrainer }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: { type: RuntimeDefault }
          # The logs' volume can be mounted on one node only, which is the archiver's.
          affinity:
            podAffinity:
              requiredDuringSchedulingIgnoredDuringExecution:
                - topologyKey: kubernetes.io/hostname
                  labelSelector:
                    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: archiver }
          containers:
            - name: retrainer
              image: mirec-train:0.1.0
              args: [retrain, --once]
              env:
                # As many threads as the CPU request, since torch would start one for each core of the node.
                - { name: OMP_NUM_THREADS, value: "1" }
              envFrom:
                - secretRef: { name: mirec }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              resources:
                requests: { cpu: "1", memory: 2Gi }
                limits: { memory: 4Gi }
              volumeMounts:
                - { name: settings, mountPath: /etc/mirec, readOnly: true }
                - { name: tmp, mountPath: /tmp }
                - { name: logs, mountPath: /data }
                - { name: bundles, mountPath: /bundles }
          volumes:
            - { name: settings, configMap: { name: mirec } }
            - { name: tmp, emptyDir: {} }
            - { name: logs, persistentVolumeClaim: { claimName: mirec-logs } }
            - { name: bundles, persistentVolumeClaim: { claimName: mirec-bundles } }
