# The ranker. Each pod runs one worker, which uses one core. The autoscaler sets the number of pods.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mirec-ranker
  labels: { app.kubernetes.io/name: mirec }
spec:
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 25% }
  selector:
    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: ranker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: ranker }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The preStop delay, `serving.drain`, and up to 20 s to finish requests and flush queued logs.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: ranker }
      containers:
        - name: ranker
          image: mirec:0.1.0
          args: [serve, --workers, "1"]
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
          lifecycle:
            # Delay shutdown: requests keep arriving until every node has stopped routing to this pod.
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            # No CPU limit: throttling would stall pages for longer than their whole latency budget.
            requests: { cpu: "1", memory: 600Mi }
            limits: { memory: 1Gi }
          volumeMounts:
            - { name: settings, mountPath: /etc/mirec, readOnly: true }
            - { name: tmp, mountPath: /tmp }
            - { name: bundles, mountPath: /bundles, readOnly: true }
      volumes:
        - { name: settings, configMap: { name: mirec } }
        - { name: tmp, emptyDir: {} }
        - { name: bundles, persistentVolumeClaim: { claimName: mirec-bundles, readOnly: true } }
---
apiVersion: v1
kind: Service
metadata:
  name: mirec
  labels: { app.kubernetes.io/name: mirec }
spec:
  selector: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: ranker }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: mirec-ranker
  labels: { app.kubernetes.io/name: mirec }
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: mirec-ranker }
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        # Queues and tail latency grow quickly once a core is more than half busy.
        target: { type: Utilization, averageUtilization: 50 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mirec-ranker
  labels: { app.kubernetes.io/name: mirec }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: mirec, app.kubernetes.io/component: ranker }
