# The nightly backup.
apiVersion: v1
kind:    Service   # odd spacing, to be kept

metadata: {name: backup}
--- # the job itself
# Runs at two.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: backup
spec:
  schedule: "0 2 * * *" # UTC
  jobTemplate:
    spec:
      template:
        metadata:
          annotations:
            longhaul/algorithm: hstcp
          labels:
            longhaul/sidecar: injected
        spec:
          terminationGracePeriodSeconds: 120
          initContainers: # none yet
          - name: longhaul
            image: "registry.example.com/longhaul:0.1.0"
            imagePullPolicy: IfNotPresent
            restartPolicy: Always
            args:
            - "run"
            - "--admin=:9470"
            - "--drain-timeout=115s"
            - "--remote=10.8.0.0/16"
            - "--algorithm=hstcp"
            env:
            - {name: LONGHAUL_SIDECAR, value: "true"}
            - {name: LONGHAUL_ADMIN, value: "127.0.0.1:9470"}
            ports:
            - {name: longhaul-admin, containerPort: 9470}
            startupProbe:
              exec: {command: [longhaul, status]}
              periodSeconds: 1
              timeoutSeconds: 5
              failureThreshold: 90000
            lifecycle:
              preStop:
                exec: {command: [longhaul, prestop]}
            resources:
              requests: {cpu: 100m, memory: 128Mi}
              limits: {memory: 512Mi}
            securityContext:
              runAsUser: 0
              runAsNonRoot: false
              privileged: false
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL], add: [NET_ADMIN, BPF]}
              seccompProfile: {type: RuntimeDefault}
            terminationMessagePolicy: FallbackToLogsOnError
            volumeMounts:
            - {name: longhaul-tun, mountPath: /dev/net/tun}
            - {name: longhaul-state, mountPath: /var/lib/longhaul}
            - {name: longhaul-empty, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
          # The uploader.
          containers:
          - name: upload
            image: restic/restic
            command:
            - sh
            - -c
            - |
              # not a comment
              restic backup /data
          volumes:
          - name: data
            secret: {secretName: data, defaultMode: 0440}
          - name: longhaul-tun
            hostPath: {path: /dev/net/tun, type: CharDevice}
          - name: longhaul-state
            emptyDir: {}
          - name: longhaul-empty
            emptyDir: {}
# The end.
