# mirec's settings. Keep secrets out of this file: every pod reads them from a Secret named mirec:
#
#   kubectl create secret generic mirec --from-literal=MIREC_REDIS_URL=... \
#     --from-literal=MIREC_API_KEYS=... --from-literal=MIREC_VIEWER_KEYS=... --from-literal=MIREC_ADMIN_KEYS=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: mirec
  labels: { app.kubernetes.io/name: mirec }
data:
  mirec.toml: |
    [feeds.home]
    model = "/bundles/home"
    retrain = "1d"

    [feeds.home.channels.products]
    min_share = 0.55

    [feeds.home.channels.videos]

    [feeds.home.channels.ads]
    min_share = 0.05
    max_share = 0.10
---
# Model bundles. Training writes here and every ranker watches for changes, so the storage class must let
# many nodes mount it. User 10001 must be able to write to its root, which `fsGroup` may not bring about.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mirec-bundles
  labels: { app.kubernetes.io/name: mirec }
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 1Gi }
