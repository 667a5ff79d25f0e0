# One experiment as a job for KubeRay 1.6 or later:   kubectl apply -f examples/kuberay.yaml
# The image needs bash, this package with its `cluster` extra, and the model's packages. The claim holds the
# experiment and its results, and only the head mounts it: the workers get the model from there.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: staffing
spec:
  # KubeRay pastes this into a shell command in another pod. The quotes keep `&&` for the head's shell.
  entrypoint: bash -c "cd /study && orchestrate run staffing.yaml cluster=auto output=results/cluster"
  backoffLimit: 2 # A retry gets a new cluster, and resumes, since the output folder is the same.
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0" # the version in the image
    authOptions: {mode: token} # KubeRay makes a Secret, and gives it to every pod of the job.
    enableInTreeAutoscaling: true
    autoscalerOptions: {version: v2}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"} # No replication runs here, so none can exhaust the head's memory.
      template:
        spec:
          containers:
            - name: head
              image: orchestrator-study:1
              env:
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                # Otherwise Ray still sends one report, to say that reports are off.
                - {name: RAY_USAGE_STATS_REPORT_URL, value: "disabled:"}
              resources:
                limits: {cpu: 2, memory: 8Gi}
              volumeMounts:
                - {name: study, mountPath: /study}
          volumes:
            - name: study
              persistentVolumeClaim: {claimName: study}
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: orchestrator-study:1
                resources:
                  # KubeRay gives Ray these limits, and mounts a /dev/shm that counts towards the memory.
                  limits: {cpu: 8, memory: 16Gi}
