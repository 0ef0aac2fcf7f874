# Three nodes with TLS. They need the Secret `skerry-certs`; see docs/deploying.md.
apiVersion: v1
kind: Service
metadata:
  name: skerry
  labels: &labels
    app.kubernetes.io/name: skerry
spec:
  clusterIP: None
  # Nodes must find each other before they can become ready.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - { name: grpc, port: 7400 }
    - { name: redis, port: 7500 }
    - { name: http, port: 7600 }
---
# For clients: only the nodes that are ready.
apiVersion: v1
kind: Service
metadata:
  name: skerry-client
  labels: &labels
    app.kubernetes.io/name: skerry
spec:
  selector: *labels
  ports:
    - { name: grpc, port: 7400 }
    - { name: redis, port: 7500 }
    - { name: http, port: 7600 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: skerry
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry
  labels: &labels
    app.kubernetes.io/name: skerry
spec:
  serviceName: skerry
  replicas: 3
  # No node is ready until all three have started and been initialised.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector: &selector
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      # On SIGTERM a node hands its leaderships over before it stops.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      # The links would be variables named SKERRY_*, which Skerry reads as flags.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector: *selector
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: *selector
      containers:
        - name: skerry
          image: skerry:latest
          imagePullPolicy: IfNotPresent
          args:
            - start
            - --listen=0.0.0.0:7400
            - --redis=0.0.0.0:7500
            - --http=0.0.0.0:7600
            - --advertise=$(POD).$(DOMAIN):7400
            - --join=skerry-0.$(DOMAIN):7400,skerry-1.$(DOMAIN):7400,skerry-2.$(DOMAIN):7400
            - --memory=1GiB
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: DOMAIN
              value: skerry.$(NAMESPACE).svc
            # Empty unless the cluster copies its nodes' zone labels to pods.
            - name: SKERRY_ZONE
              valueFrom: { fieldRef: { fieldPath: "metadata.labels['topology.kubernetes.io/zone']" } }
            - name: SKERRY_CERTS_DIR
              value: /certs
            # For commands run with kubectl exec.
            - name: SKERRY_ENDPOINTS
              value: $(POD).$(DOMAIN):7400
          ports:
            - { name: grpc, containerPort: 7400 }
            - { name: redis, containerPort: 7500 }
            - { name: http, containerPort: 7600 }
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTPS }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: HTTPS }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: certs, mountPath: /certs, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: certs
          # 0440: with fsGroup, only the node's group can read the keys.
          secret: { secretName: skerry-certs, defaultMode: 288 }
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
