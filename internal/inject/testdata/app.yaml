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
        spec:
          terminationGracePeriodSeconds: 120
          initContainers: [] # none yet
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
# The end.
