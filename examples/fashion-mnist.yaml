# A CNN on Fashion-MNIST. It reads Debian's dataset-fashion-mnist if that is installed, and downloads 30 MB if not.
# For your own copy of the four .gz files, add `args: {folder: PATH}`.
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: fashion-mnist
spec:
  task: hetpipe.examples.fashion_mnist:task
  batchSize: 64
  epochs: 1
  devices:
    kind: cpu
  plan:
    workers: 2
    stagesPerWorker: 2
