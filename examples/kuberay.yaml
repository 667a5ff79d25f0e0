# One experiment as a KubeRay job:   kubectl apply -f examples/kuberay.yaml
# The image needs this package and the model's packages. The claim holds the experiment and its
# results, and only the head mounts it: the workers get the model from there.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: staffing
spec:
  entrypoint: cd /study && orchestrate run staffing.yaml replications=100000 cluster=auto output=results/cluster
  backoffLimit: 2 # A retry resumes, since the output folder is the same.
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: orchestrator-study:latest
              resources:
                limits: {cpu: 2, memory: 4Gi}
              volumeMounts:
                - {name: study, mountPath: /study}
          volumes:
            - name: study
              persistentVolumeClaim: {claimName: study}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: orchestrator-study:latest
                resources:
                  limits: {cpu: 8, memory: 8Gi}
