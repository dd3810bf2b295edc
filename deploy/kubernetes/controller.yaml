# Two controllers share the partitions. If one fails, the other takes over.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mirec-controller
  labels: { app.kubernetes.io/name: mirec }
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: controller }
  template:
    metadata:
      labels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: controller }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: controller }
      containers:
        - name: controller
          image: mirec:0.1.0
          args: [controller, --probe-port, "8000"]
          envFrom:
            - secretRef: { name: mirec }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: { cpu: 500m, memory: 400Mi }
            limits: { memory: 2Gi }
          volumeMounts:
            - { name: settings, mountPath: /etc/mirec, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: settings, configMap: { name: mirec } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mirec-controller
  labels: { app.kubernetes.io/name: mirec }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: controller }
