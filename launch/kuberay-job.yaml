# Trains on tgbl-comment with two nodes of four GPUs:  kubectl apply -f launch/kuberay-job.yaml
#
# Not run: it was checked against the documentation of KubeRay 1.5.1 and later only. It needs
#   - in place of IMAGE, the image of the repository's Dockerfile, in a registry that the cluster can pull from.
#     That image has not been built either;
#   - NVIDIA's driver 580 or later on the GPU nodes;
#   - a ReadWriteMany claim `tncn-shared` that the image's user, whose id is 1000, may write to.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: tncn-comment
spec:
  # --resume starts the run if there is none, so a retry on a new cluster continues it.
  entrypoint: >-
    tncn train --dataset comment --gpus 8 --model tncn-plus --out runs/comment --resume --wait 900
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  runtimeEnvYAML: |
    env_vars:
      TNCN_HOME: /shared
      RAY_JOB_STOP_WAIT_TIME_S: "120"
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head prepares the shards and runs the driver, but takes no worker
      template:
        spec:
          containers:
            - name: head
              image: IMAGE
              resources:
                requests: {cpu: "4", memory: 32Gi}
                limits: {cpu: "4", memory: 32Gi}
              volumeMounts:
                - {name: shared, mountPath: /shared}
          volumes:
            - name: shared
              persistentVolumeClaim: {claimName: tncn-shared}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: IMAGE
                resources:
                  requests: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}
                  limits: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}
                volumeMounts:
                  - {name: shared, mountPath: /shared}
            volumes:
              - name: shared
                persistentVolumeClaim: {claimName: tncn-shared}
